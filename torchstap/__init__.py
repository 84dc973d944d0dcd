from torchstap.model import *
from torchstap.solvers import *
