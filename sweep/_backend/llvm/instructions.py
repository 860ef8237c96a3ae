"""The text of each scalar operation. A scalar that varies is a vector with an element per lane."""

import struct
from typing import TYPE_CHECKING

import numpy as np

from ..scalars import BOOL, COMPARISONS, Scalar
from .module import Module, type_name

if TYPE_CHECKING:
    from .function import Function

# `contract` lets a product and a sum become one fused instruction.
_ON_FLOATS = {"add": "fadd contract", "sub": "fsub contract", "mul": "fmul contract", "div": "fdiv"}
_FLOAT_TESTS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = {"abs": "fabs", "round": "roundeven"} | {
    name: name for name in ("sqrt", "floor", "ceil", "fma", "copysign")
}


def literal(x: Scalar) -> str:
    if x.dtype.kind == "f":
        return "0x" + struct.pack(">d", x.value).hex()
    return str(int(x.value))


def instruction(function: "Function", x: Scalar) -> str:
    """Its operands must have been emitted."""
    op, module, last = x.op, function.module, x.operands[-1]
    if op == "load":
        return _load(function, x)
    if op == "offset":
        return f"getelementptr i8, ptr {x.operands[0].emitted}, i64 {last.emitted}"
    if op == "lanes":
        return f"bitcast {module.type(BOOL, True)} {function.text(last, True)} to i{module.width}"
    kind = module.type(last.dtype, x.varies)
    texts = [function.text(operand, x.varies) for operand in x.operands[op == "select" :]]
    if op == "select":
        return f"select {function.typed(x.operands[0])}, {kind} {texts[0]}, {kind} {texts[1]}"
    if op in ("convert", "truncate", "bitcast"):
        return _conversion(module, x, (kind, texts[0]))
    if op in COMPARISONS:
        sign = "" if op in ("eq", "ne") else "s" if last.dtype.kind == "i" else "u"
        test = f"fcmp {_FLOAT_TESTS[op]}" if last.dtype.kind == "f" else f"icmp {sign}{op}"
        return f"{test} {kind} {texts[0]}, {texts[1]}"
    if x.dtype.kind != "f":
        sign = "" if op != "div" else "s" if x.dtype.kind == "i" else "u"
        return f"{sign}{op} {kind} {texts[0]}, {texts[1]}"
    if op in _ON_FLOATS:
        return f"{_ON_FLOATS[op]} {kind} {texts[0]}, {texts[1]}"
    if op == "neg":
        return f"fneg {kind} {texts[0]}"
    if op in _INTRINSICS:
        name = f"llvm.{_INTRINSICS[op]}.{module.suffix(x.dtype, x.varies)}"
    else:
        name = _from_c_library(module, "fmod" if op == "rem" else op, x.dtype, len(texts), x.varies)
    return module.call(name, kind, *((kind, text) for text in texts))


def _conversion(module: Module, x: Scalar, given: tuple[str, str]) -> str:
    old, new, kind = x.operands[0].dtype, x.dtype, module.type(x.dtype, x.varies)
    wider, sign = new.itemsize > old.itemsize or old == BOOL, "s" if old.kind == "i" else "u"
    if x.op == "bitcast":
        how = "bitcast"
    elif new.kind == "f":
        how = ("fpext" if wider else "fptrunc") if old.kind == "f" else f"{sign}itofp"
    elif old.kind == "f":
        how = "fptosi" if new.kind == "i" else "fptoui"
        # `truncate` is for a float that is known to be in range.
        if x.op == "convert":
            name = f"llvm.{how}.sat.{module.suffix(new, x.varies)}.{module.suffix(old, x.varies)}"
            return module.call(name, kind, given)
    else:
        how = (
            ("sext" if sign == "s" else "zext")
            if wider
            else "trunc"
            if new.itemsize < old.itemsize
            else "bitcast"
        )
    return f"{how} {given[0]} {given[1]} to {kind}"


def _load(function: "Function", x: Scalar) -> str:
    (origin, at), module = x.operands, function.module
    kind, where = module.type(x.dtype, x.varies), f"%a{next(module.numbers)}"
    cell = module.type(x.dtype, origin.varies)
    x.scope.lines.append(f"{where} = getelementptr {cell}, ptr {origin.emitted}, {function.typed(at)}")
    if not at.varies:
        return f"load {kind}, ptr {where}"
    pointers = f"<{module.width} x ptr>"
    if origin.varies:
        lanes = ", ".join(f"i32 {lane}" for lane in range(module.width))
        own = f"getelementptr {type_name(x.dtype)}, {pointers} {where}, <{module.width} x i32> <{lanes}>"
        x.scope.lines.append(f"{(where := where + '.own')} = {own}")
    name = f"llvm.masked.gather.{module.suffix(x.dtype, True)}.v{module.width}p0"
    return module.call(
        name, kind, (pointers, where), (module.type(BOOL, True), "splat (i1 1)"), (kind, "poison")
    )


def _from_c_library(module: Module, name: str, dtype: np.dtype, arguments: int, varies: bool) -> str:
    """The name of the function, or of one that calls it for each lane in turn."""
    name += "f" * (dtype.itemsize == 4)
    if not varies:
        return name
    if not module.is_defined(wrapper := f"{name}.each"):
        one, kind = type_name(dtype), module.type(dtype, True)
        lines = [
            "start:",
            "br label %turn",
            "turn:",
            "%lane = phi i32 [0, %start], [%next, %turn]",
            f"%before = phi {kind} [poison, %start], [%after, %turn]",
            *(f"%x{k} = extractelement {kind} %in{k}, i32 %lane" for k in range(arguments)),
            f"%y = {module.call(name, one, *((one, f'%x{k}') for k in range(arguments)))}",
            f"%after = insertelement {kind} %before, {one} %y, i32 %lane",
            "%next = add i32 %lane, 1",
            f"%more = icmp slt i32 %next, {module.width}",
            "br i1 %more, label %turn, label %end",
            "end:",
            f"ret {kind} %after",
        ]
        module.define(wrapper, kind, ", ".join(f"{kind} %in{k}" for k in range(arguments)), lines)
    return wrapper
