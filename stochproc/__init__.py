"""Simulate diffusions with an error bound that holds for the whole path, at all times, surely.

The names listed in ``__all__`` are the public interface. The submodules are not part of it.
"""

from stochproc.approximation.piecewise import Piecewise
from stochproc.calls import expect, first_passage, measure, sample, simulate
from stochproc.diagnosis.checking import check_process
from stochproc.diagnosis.report import ProcessReport
from stochproc.functionals.base import Functional, Needs
from stochproc.functionals.block import Block, PoissonTimes
from stochproc.functionals.discount import DiscountFactor
from stochproc.functionals.extremes import Maximum, Minimum
from stochproc.functionals.integral import Integral
from stochproc.functionals.occupation import OccupationTime
from stochproc.functionals.points import JumpCount, PassageTime, Terminal, ValuesAt
from stochproc.functionals.run import Run
from stochproc.heston import Heston
from stochproc.inference.fitting import Fit, fit
from stochproc.inference.passages import log_passage_density
from stochproc.inference.transitions import log_density
from stochproc.paper import milstein_schoenmakers, paper_error_estimate, paper_hitting_bounds
from stochproc.passage.base import PassageTimeSampler
from stochproc.passage.bessel import BesselHitting
from stochproc.passage.brownian import BrownianExit
from stochproc.passage.skeleton import BrownianSkeleton
from stochproc.paths.path import Path, Paths
from stochproc.processes.base import Process
from stochproc.processes.builtin import (
    CEV,
    CIR,
    Bessel,
    BrownianMotion,
    GeometricBrownianMotion,
    Jacobi,
    OrnsteinUhlenbeck,
)
from stochproc.processes.diffusion import Diffusion
from stochproc.processes.jumps import JumpDiffusion, Jumps
from stochproc.processes.per_path import PerPath
from stochproc.results.enclosure import Enclosure
from stochproc.results.estimate import Estimate
from stochproc.results.passages import Passages
from stochproc.scheme import UniformScheme
from stochproc.steppers.base import Stepper
from stochproc.steppers.batch import Batch
from stochproc.steppers.course import Course, OwnCourse, Setup
from stochproc.steppers.doss_sussmann.stepper import DossSussmann
from stochproc.steppers.end_zone import Band
from stochproc.steppers.exact.stepper import ExactStepper
from stochproc.steppers.inputs import PathInputs
from stochproc.steppers.steps import StepKind, Steps
from stochproc.transforms.base import Transform
from stochproc.transforms.lamperti import Lamperti

__version__ = "0.1.0"

__all__ = [
    "CEV",
    "CIR",
    "Band",
    "Batch",
    "Bessel",
    "BesselHitting",
    "Block",
    "BrownianExit",
    "BrownianMotion",
    "BrownianSkeleton",
    "Course",
    "Diffusion",
    "DiscountFactor",
    "DossSussmann",
    "Enclosure",
    "Estimate",
    "ExactStepper",
    "Fit",
    "Functional",
    "GeometricBrownianMotion",
    "Heston",
    "Integral",
    "Jacobi",
    "JumpCount",
    "JumpDiffusion",
    "Jumps",
    "Lamperti",
    "Maximum",
    "Minimum",
    "Needs",
    "OccupationTime",
    "OrnsteinUhlenbeck",
    "OwnCourse",
    "PassageTime",
    "PassageTimeSampler",
    "Passages",
    "Path",
    "PathInputs",
    "Paths",
    "PerPath",
    "Piecewise",
    "PoissonTimes",
    "Process",
    "ProcessReport",
    "Run",
    "Setup",
    "StepKind",
    "Stepper",
    "Steps",
    "Terminal",
    "Transform",
    "UniformScheme",
    "ValuesAt",
    "check_process",
    "expect",
    "first_passage",
    "fit",
    "log_density",
    "log_passage_density",
    "measure",
    "milstein_schoenmakers",
    "paper_error_estimate",
    "paper_hitting_bounds",
    "sample",
    "simulate",
]
