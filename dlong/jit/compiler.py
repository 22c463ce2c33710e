"""From a kernel's Python to an object file. Nothing else imports numba.

numba would optimise each helper and make its machine code, and do both again at each level of its callers. Here it
only translates them to LLVM, which then sees the whole kernel once.
"""

from __future__ import annotations

import ctypes
import functools
import itertools
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils, compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate

from dlong import collector
from dlong.jit import Helper, Instruction, cache, instructions, processor
from dlong.jit.signature import ArrayOf, Record, Signature, Type

if TYPE_CHECKING:
    from dlong.jit import Kernel

_TYPING, _TARGET = cpu_target.typing_context, cpu_target.target_context
_WORD = ir.IntType(64)
_SCALARS: dict[Type, Any] = {int: types.int64, float: types.float64, bool: types.boolean}
#: What numba's arrays need of its runtime. Its record of an allocation has the count of references first, and the
#: data's address fourth. A kernel's arrays never leave its thread, so the count needs no atomic operation.
_RUNTIME = """
declare ptr @malloc(i64)
declare void @free(ptr)

define ptr @NRT_MemInfo_alloc_aligned(i64 %size, i32 %alignment) noinline {
  %whole = add i64 %size, 112
  %record = call ptr @malloc(i64 %whole)
  %failed = icmp eq ptr %record, null
  br i1 %failed, label %done, label %fill
fill:
  store i64 1, ptr %record
  %first = ptrtoint ptr %record to i64
  %last = add i64 %first, 111
  %line = and i64 %last, -64
  %skip = sub i64 %line, %first
  %data = getelementptr i8, ptr %record, i64 %skip
  %fourth = getelementptr i64, ptr %record, i64 3
  store ptr %data, ptr %fourth
  br label %done
done:
  ret ptr %record
}

define ptr @NRT_MemInfo_data_fast(ptr %record) {
  %fourth = getelementptr i64, ptr %record, i64 3
  %data = load ptr, ptr %fourth
  ret ptr %data
}

define void @NRT_incref(ptr %record) noinline {
  %foreign = icmp eq ptr %record, null
  br i1 %foreign, label %done, label %count
count:
  %before = load i64, ptr %record
  %after = add i64 %before, 1
  store i64 %after, ptr %record
  br label %done
done:
  ret void
}

define void @NRT_decref(ptr %record) noinline {
  %foreign = icmp eq ptr %record, null
  br i1 %foreign, label %done, label %count
count:
  %before = load i64, ptr %record
  %after = sub i64 %before, 1
  store i64 %after, ptr %record
  %unused = icmp eq i64 %after, 0
  br i1 %unused, label %release, label %done
release:
  call void @free(ptr %record)
  br label %done
done:
  ret void
}
"""


class _Translation(JITCodeLibrary):
    """One function's LLVM, not yet optimised, and the libraries of those that it calls."""

    def __init__(self, name: str) -> None:
        super().__init__(_TARGET.codegen(), name)
        self.texts: list[str] = []
        self.callees: list[Any] = []

    def add_ir_module(self, module: Any) -> None:
        self.texts.append(cgutils.normalize_ir_text(str(module)))

    def add_linking_library(self, library: Any) -> None:
        self.callees.append(library)


def compile_kernel(kernel: Kernel) -> cache.Code:
    """For the types in its annotations."""
    with global_compiler_lock, collector.paused():
        provide_runtime()
        signature, machine = kernel.signature, processor.target_machine()
        result = _numba_type(signature.result) if signature.result else None
        translated = _translate(kernel, tuple(map(_numba_type, signature.arguments.members)), result)
        module = _linked(_entry(translated, signature), translated.library)
        _optimise(module, machine)
        return cache.Code(machine.emit_object(module), _stands_alone(module))


def provide_runtime() -> None:
    """Load numba's translations, and tell LLVM where its C functions are."""
    with global_compiler_lock:
        _TYPING.refresh()
        _TARGET.refresh()


@functools.cache
def type_of(helper: Helper) -> Any:
    """What numba takes a helper for."""
    if isinstance(helper, Instruction):
        return _TYPING.resolve_value_type(getattr(instructions, helper.function.__name__))

    class Template(AbstractTemplate):
        key = helper

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return _translate(helper, tuple(map(types.unliteral, arguments))).signature

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        translated = _translate(helper, tuple(signature.args))
        if (
            helper.allocates
            and not context.enable_nrt
            and context.data_model_manager[signature.return_type].contains_nrt_meminfo()
        ):
            raise TypeError(f"a lean function would never free what {helper.name} returns")
        context.add_linking_libs([translated.library])
        return context.call_internal(builder, translated.fndesc, signature, values)

    _TARGET.insert_func_defn([(call, helper, (types.VarArg(types.Any),))])
    return types.Function(Template)


@functools.cache
def _translate(helper: Helper, arguments: tuple[Any, ...], result: Any = None) -> Any:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.nrt, flags.error_model = helper.allocates, "numpy"
    library = _Translation(helper.name)
    return compiler.compile_extra(_TYPING, _TARGET, helper.function, arguments, result, flags, {}, library)


def _numba_type(own: Type) -> Any:
    if isinstance(own, ArrayOf):
        return types.Array(from_dtype(own.dtype), own.ndim, "C")
    if isinstance(own, Record):
        return types.BaseTuple.from_types(list(map(_numba_type, own.members)), None if own.kind is tuple else own.kind)
    return _SCALARS[own]


def _entry(translated: Any, signature: Signature) -> Any:
    """A module whose function reads a block of words, calls the kernel, writes its result, and returns its status."""
    module, own = _TARGET.create_module(cache.ENTRY), translated.signature
    entry = ir.Function(module, ir.FunctionType(ir.IntType(32), [_WORD.as_pointer()] * 2), cache.ENTRY)
    builder, (block, results) = ir.IRBuilder(entry.append_basic_block()), entry.args
    words = (builder.load(builder.gep(block, [_WORD(k)]), align=1) for k in itertools.count())
    values = [_argument(builder, words, kind) for kind in own.args]
    callee = _TARGET.declare_function(module, translated.fndesc)
    status, result = _TARGET.call_conv.call_function(builder, callee, own.return_type, own.args, values)
    if signature.result:
        for k, value in enumerate(
            cgutils.unpack_tuple(builder, result) if isinstance(signature.result, Record) else [result]
        ):
            word = builder.zext(value, _WORD) if value.type == cgutils.bool_t else builder.bitcast(value, _WORD)
            builder.store(word, builder.gep(results, [_WORD(k)]), align=1)
    builder.ret(builder.zext(status.is_error, ir.IntType(32)))
    return module


def _argument(builder: Any, words: Iterator[Any], kind: Any) -> Any:
    if isinstance(kind, types.Array):
        address, shape = next(words), [next(words) for _ in range(kind.ndim)]
        return instructions.array_at(_TARGET, builder, kind, address, shape, None)
    if isinstance(kind, types.BaseTuple):
        return _TARGET.make_tuple(builder, kind, [_argument(builder, words, member) for member in kind])
    if kind == types.boolean:
        return builder.trunc(next(words), cgutils.bool_t)
    return builder.bitcast(next(words), _TARGET.get_value_type(kind))


def _linked(entry: Any, library: Any) -> Any:
    """One module with all that the kernel calls. Only its entry is visible, so LLVM drops whatever it inlines."""
    module, libraries = llvm.parse_assembly(str(entry)), [library]
    module.link_in(llvm.parse_assembly(_RUNTIME))
    for own in libraries:
        is_ours = isinstance(own, _Translation)
        for text in own.texts if is_ours else [own.get_llvm_str()]:
            part = llvm.parse_assembly(text)
            for function in part.functions:
                if not function.is_declaration and function.linkage == llvm.Linkage.external:
                    function.linkage = "weak_odr"  # numba's libraries repeat one another, and its runtime
            module.link_in(part)
        libraries += [callee for callee in dict.fromkeys(own.callees if is_ours else ()) if callee not in libraries]
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != cache.ENTRY:
            value.linkage = "internal"
    return module


def _optimise(module: Any, machine: Any) -> None:
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    options.loop_vectorization = True
    first = llvm.create_new_module_pass_manager()
    first.add_global_dead_code_eliminate_pass()
    first.add_sroa_pass()
    first.add_instruction_combine_pass()
    first.add_simplify_cfg_pass()
    first.add_refprune_pass()
    first.run(module, llvm.create_pass_builder(machine, options))
    builder = llvm.create_pass_builder(machine, options)
    second = builder.getModulePassManager()
    second.add_refprune_pass()
    second.run(module, builder)
    module.verify()


def _stands_alone(module: Any) -> bool:
    """Whether every Python process has the functions that it calls. On Windows numba supplies even the C library's."""
    values = (*module.functions, *module.global_variables)
    needed = [own.name for own in values if own.is_declaration and not own.name.startswith("llvm.")]
    return sys.platform != "win32" and all(
        not name.startswith(("NRT_", "numba_", "Py")) and hasattr(ctypes.pythonapi, name) for name in needed
    )
