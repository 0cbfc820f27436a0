"""What parts that act on many elements at once are written with, besides the `Builder`.

Provisional: these names may change between releases. The built-in parts use nothing else.
"""

from jcc_pyomo.opf.model import inputs as inputs
from jcc_pyomo.opf.model import stages as stages
from jcc_pyomo.opf.model.builder import DEFAULT_GROUP as DEFAULT_GROUP
from jcc_pyomo.opf.model.builder import Builder as Builder
from jcc_pyomo.opf.model.declarations import Curtailed as Curtailed
from jcc_pyomo.opf.model.declarations import GridQuantity as GridQuantity
from jcc_pyomo.opf.model.declarations import Ways as Ways
from jcc_pyomo.opf.model.recourse import Outcomes as Outcomes
from jcc_pyomo.opf.model.recourse import Recourse as Recourse
from jcc_pyomo.opf.model.recourse import Response as Response
from jcc_pyomo.opf.model.recourse import State as State
from jcc_pyomo.opf.model.recourse import each as each
from jcc_pyomo.opf.model.recourse import holding as holding
from jcc_pyomo.opf.model.recourse import indices as indices
from jcc_pyomo.opf.model.recourse import read as read
from jcc_pyomo.opf.model.recourse import table as table
from jcc_pyomo.opf.model.recourse import write as write
