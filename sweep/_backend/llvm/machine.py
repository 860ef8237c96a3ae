"""LLVM itself, through llvmlite: from text to an object file for a processor, and from that to an address."""

import platform
import threading
from functools import cache
from itertools import count
from typing import NamedTuple

import llvmlite.binding as llvm

_linking, _libraries = threading.Lock(), count()


class Processor(NamedTuple):
    triple: str
    name: str
    features: str

    @property
    def is_arm(self) -> bool:
        return self.triple.startswith(("aarch64", "arm64"))

    @property
    def vector_bytes(self) -> int:
        """Arm's registers hold 16 bytes, but it has enough of them to work on two at a time."""
        return 64 if "+avx512dq" in self.features.split(",") else 32


@cache
def host() -> Processor | None:
    """None if it is of a kind that is left to XLA."""
    if platform.machine().lower() not in ("x86_64", "amd64", "aarch64", "arm64"):
        return None
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems tell only the name, which implies them.
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def object_code(text: str, processor: Processor) -> bytes:
    """No optimiser runs first: the graph has already folded, shared and hoisted what it could."""
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple = processor.triple
        return _machine(processor).emit_object(module)


def link(code: bytes) -> llvm.ResourceTracker:
    """Its item "entry" is the kernel's address, for as long as it is kept."""
    builder = llvm.JITLibraryBuilder().add_object_img(code).add_current_process().export_symbol("entry")
    with _linking:
        return builder.link(_linker(), f"kernel{next(_libraries)}")


@cache
def _machine(processor: Processor) -> llvm.TargetMachine:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple(processor.triple).create_target_machine(
        processor.name, processor.features, opt=1, reloc="pic", codemodel="small"
    )


@cache
def _linker() -> llvm.LLJIT:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.create_lljit_compiler(use_jit_link=platform.system() != "Windows")
