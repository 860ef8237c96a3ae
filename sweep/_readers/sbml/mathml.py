"""libSBML's tree of a formula, as an expression."""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise

from ..._errors import InputError
from .document import libsbml, unsupported
from .expressions import Expression, ExpressionGraph

_KINDS = {getattr(libsbml, name): name[4:].lower() for name in dir(libsbml) if name.startswith("AST_")}
_CONSTANTS = {
    "constant_e": math.e,
    "constant_pi": math.pi,
    "constant_true": 1.0,
    "constant_false": 0.0,
    # The value that SBML Level 3 fixes.
    "name_avogadro": 6.02214179e23,
}
_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_UNARY = {name: name for name in ("abs", "exp", "floor", "factorial", *_CIRCULAR)}
_UNARY |= {f"arc{name}": f"arc{name}" for name in _CIRCULAR}
_UNARY |= {"ln": "log", "ceiling": "ceil", "not": "logical_not"}
_RECIPROCAL = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _CIRCULAR, strict=True))
_BINARY = {"minus": "subtract", "divide": "divide", "power": "power", "rem": "fmod"}
# With the result for no arguments.
_NARY = {
    "plus": ("add", 0),
    "times": ("multiply", 1),
    "and": ("logical_and", 1),
    "or": ("logical_or", 0),
    "xor": ("logical_xor", 0),
}
_RELATIONS = {
    "eq": "equal",
    "neq": "not_equal",
    "lt": "less",
    "leq": "less_equal",
    "gt": "greater",
    "geq": "greater_equal",
}


class Translator:
    """`value` gives what an id of the model stands for, and `rate_of` the rate of change of that."""

    def __init__(
        self,
        graph: ExpressionGraph,
        model: libsbml.Model,
        value: Callable[[str], Expression],
        rate_of: Callable[[Expression], Expression],
    ) -> None:
        self._graph, self._value, self._rate_of = graph, value, rate_of
        self._functions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        self._calling: list[str] = []

    def __call__(self, tree: libsbml.ASTNode, local: Mapping[str, Expression] | None = None) -> Expression:
        graph, kind = self._graph, _KINDS.get(tree.getType(), "unknown")
        graph.count_operation()
        if tree.isNumber():
            return graph.number(tree.getValue())
        if kind in _CONSTANTS:
            return graph.number(_CONSTANTS[kind])
        if kind == "name_time":
            return graph.time
        if kind == "name":
            name = tree.getName()
            return local[name] if local and name in local else self._value(name)
        if kind == "function_delay":
            raise unsupported("a formula has a delay")
        args = [self(child, local) for child in _children(tree)]
        if kind == "function":
            return self._call(tree.getName(), args)
        if kind == "function_rate_of" and len(args) == 1:
            return self._rate_of(args[0])
        name = kind.rpartition("_")[2]
        if (result := _operation(graph, name, args)) is None:
            raise unsupported(f"a formula applies <{tree.getName() or name}> to {len(args)} arguments")
        return result

    def _call(self, name: str, args: list[Expression]) -> Expression:
        function = self._functions.get(name)
        if function is None or function.getBody() is None:
            raise InputError(f"a formula calls {name!r}, which is not defined. Define the function.")
        if name in self._calling:
            raise InputError(f"the function {name!r} calls itself. Write it without recursion.")
        names = [function.getArgument(at).getName() for at in range(function.getNumArguments())]
        if len(names) != len(args):
            raise InputError(
                f"{name!r} takes {len(names)} arguments, but is given {len(args)}. Mend the call."
            )
        # Before SBML had these, tools wrote a stand-in body and put the meaning in an annotation.
        annotation = function.getAnnotationString()
        if "sbml.org/annotations/distribution" in annotation:
            raise unsupported(f"the function {name!r} draws random numbers")
        if "sbml.org/annotations/symbols" in annotation and "/Derivative" in annotation and len(args) == 1:
            return self._rate_of(args[0])
        self._calling.append(name)
        try:
            return self(function.getBody(), dict(zip(names, args, strict=True)))
        finally:
            self._calling.pop()


def _children(tree: libsbml.ASTNode) -> list[libsbml.ASTNode]:
    """libSBML nests a long sum or product to the left. This undoes that, without recursion."""
    kind, later = tree.getType(), []
    while (
        kind in (libsbml.AST_PLUS, libsbml.AST_TIMES)
        and tree.getNumChildren() == 2
        and tree.getChild(0).getType() == kind
    ):
        later.append(tree.getChild(1))
        tree = tree.getChild(0)
    return [*map(tree.getChild, range(tree.getNumChildren())), *reversed(later)]


def _operation(graph: ExpressionGraph, name: str, args: list[Expression]) -> Expression | None:
    apply, one = graph.apply, graph.number(1)
    if name in _NARY:
        return graph.fold(_NARY[name][0], args, _NARY[name][1])
    if name in _RELATIONS:
        tests = [apply(_RELATIONS[name], *pair) for pair in pairwise(args)]
        return tests[0] if len(tests) == 1 else graph.fold("logical_and", tests, 1)
    match name, args:
        case "piecewise", _:
            result = args[-1] if len(args) % 2 else graph.number(math.nan)
            for value, test in reversed(list(zip(args[::2], args[1::2], strict=False))):
                result = apply("where", test, value, result)
            return result
        case "min" | "max", [_, *_]:
            return reduce(lambda a, b: apply(f"{name}imum", a, b), args)
        case "minus", [x]:
            return apply("negative", x)
        case _, [x] if name in _UNARY:
            return apply(_UNARY[name], x)
        case _, [x] if name in _RECIPROCAL:
            return apply("divide", one, apply(_RECIPROCAL[name], x))
        case _, [x] if name.removeprefix("arc") in _RECIPROCAL:
            return apply(f"arc{_RECIPROCAL[name[3:]]}", apply("divide", one, x))
        case _, [a, b] if name in _BINARY:
            return apply(_BINARY[name], a, b)
        case "log", [base, x]:
            if graph.as_number(base) == 10:
                return apply("log10", x)
            return apply("divide", apply("log", x), apply("log", base))
        case "root", [degree, x]:
            return _root(graph, degree, x)
        case "quotient", [a, b]:
            return apply("trunc", apply("divide", a, b))
        case "implies", [a, b]:
            return apply("logical_or", apply("logical_not", a), b)
    return None


def _root(graph: ExpressionGraph, degree: Expression, x: Expression) -> Expression:
    apply, known = graph.apply, graph.as_number(degree)
    power = apply("divide", graph.number(1), degree)
    if known is not None and known % 2 == 1:
        return apply("multiply", apply("sign", x), apply("power", apply("abs", x), power))
    return apply("sqrt", x) if known == 2 else apply("power", x, power)
