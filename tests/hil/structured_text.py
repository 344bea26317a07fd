"""Runs a function block from blark's syntax tree: only as much of the language as ours uses."""

import math
import operator

from blark import transform as st
from blark.parse import parse_source_code

OPERATORS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "MOD": lambda a, b: int(math.fmod(a, b)),
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "<>": operator.ne,
    "AND": operator.and_,
    "OR": operator.or_,
}
FUNCTIONS = {"ABS": abs, "MIN": min, "MAX": max, "LIMIT": lambda a, x, b: min(max(x, a), b)}


class OnDelay:
    """The standard's TON."""

    def __init__(self):
        self.since, self.Q = None, False

    def __call__(self, now, IN, PT):
        self.since = None if not IN else now if self.since is None else self.since
        self.Q = IN and now - self.since >= PT


TYPES = {"BOOL": bool, "INT": int, "REAL": float, "TIME": int, "TON": OnDelay}


def parse_block(path):
    (block,) = parse_source_code(path.read_text(encoding="ascii"), fn=path).transform().items
    return block


class Instance(dict):
    """Its variables by name. A TIME is whole milliseconds. A wrong type or an overflow fails."""

    def __init__(self, block):
        self.body, self.now = block.body, 0
        for item in (item for group in block.declarations for item in group.items):
            (name,), start = map(str, item.variables), item.init.value
            assert name.upper() not in map(str.upper, self), "names ignore case"
            self[name] = self.value(start) if start else TYPES[str(item.init.spec)]()

    def scan(self, milliseconds):
        self.now += milliseconds
        self.run(self.body)

    def run(self, statements):
        for statement in statements.statements:
            match statement:
                case st.AssignmentStatement(variables=[name], expression=expression):
                    value = self.value(expression)
                    assert type(value) is type(self[str(name)]), statement
                    assert type(value) is not int or -32768 <= value <= 32767, statement
                    self[str(name)] = value
                case st.IfStatement(else_ifs=others, else_clause=last):
                    taken = (c for c in (statement, *others) if self.value(c.if_expression))
                    if clause := next(taken, last):
                        self.run(clause.statements)
                case st.FunctionCallStatement(name=name, parameters=given):
                    self[str(name)](self.now, **{str(p.name): self.value(p.value) for p in given})
                case _:
                    raise NotImplementedError(statement)

    def value(self, node):
        match node:
            case st.Integer():
                return int(node.value)
            case st.Real():
                return float(node.value)
            case st.Boolean():
                return node.value == "TRUE"
            case st.Duration(minutes=None, milliseconds=None):
                return 1000 * int(node.seconds)
            case st.SimpleVariable():
                return self[node.name]
            case st.MultiElementVariable(name=name, elements=[element]):
                return getattr(self[str(name)], str(element.field))
            case st.ParenthesizedExpression():
                return self.value(node.expr)
            case st.UnaryOperation(op="NOT"):
                return not self.value(node.expr)
            case st.BinaryOperation():
                left, right = self.value(node.left), self.value(node.right)
                assert type(left) is type(right), node
                return OPERATORS[node.op](left, right)
            case st.FunctionCall():
                return FUNCTIONS[str(node.name)](*(self.value(p.value) for p in node.parameters))
        raise NotImplementedError(node)
