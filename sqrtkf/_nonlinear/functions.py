from .callback import Callback as Callback  # MOVED
from .function_pair import Functions as Functions  # MOVED
from .options import nonlinear_options as nonlinear_options  # MOVED
