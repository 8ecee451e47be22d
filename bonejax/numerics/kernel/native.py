"""Assembly compiled for this processor, and registered with XLA's foreign function interface.

XLA calls a handler with a frame that describes the buffers. The handler here is assembly too, so
no C compiler is needed. Its offsets follow `xla/ffi/api/c_api.h`, whose layout XLA keeps stable.
"""

import contextlib
import ctypes
import functools
import hashlib
import sys
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from bonejax.numerics.kernel import cache
from bonejax.numerics.kernel.assembly import INTERRUPTS, Assembly
from bonejax.numerics.kernel.graph import Unsupported

INTERRUPTED = "The solve was interrupted"

_HANDLER = """
%Extension = type {{i64, i32, ptr, ptr}}           ; size, kind, next, metadata
%Metadata = type {{i64, i64, ptr, i32, i32, i32}}  ; size, (size, next, major, minor), traits
%List = type {{i64, ptr, i64, ptr, ptr}}           ; size, next, count, kinds, buffers
%Frame = type {{i64, ptr, ptr, ptr, i32, %List, %List}}  ; size, next, api, context, stage, in, out
%Buffer = type {{i64, ptr, i32, ptr}}              ; size, next, type, data
%Api = type {{i64, ptr, i64, ptr, i32, i32, ptr, ptr}}   ; ..., the function that makes an error
%Error = type {{i64, ptr, ptr, i32}}               ; size, next, message, code

@interrupted = private constant [{length} x i8] c"{message}\\00"

define private i1 @collect(ptr %list, i64 %expected, ptr %pointers) {{
entry:
  %count.at = getelementptr %List, ptr %list, i32 0, i32 2
  %count = load i64, ptr %count.at
  %agreed = icmp eq i64 %count, %expected
  br i1 %agreed, label %next, label %refuse
next:
  %i = phi i64 [0, %entry], [%following, %next]
  %buffers.at = getelementptr %List, ptr %list, i32 0, i32 4
  %buffers = load ptr, ptr %buffers.at
  %buffer.at = getelementptr ptr, ptr %buffers, i64 %i
  %buffer = load ptr, ptr %buffer.at
  %data.at = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %data.at
  %pointer.at = getelementptr ptr, ptr %pointers, i64 %i
  store ptr %data, ptr %pointer.at
  %following = add i64 %i, 1
  %more = icmp slt i64 %following, %count
  br i1 %more, label %next, label %done
done:
  ret i1 true
refuse:
  ret i1 false
}}

define ptr @handler(ptr %frame) nounwind {{
entry:
  %pointers = alloca ptr, i64 {total}
  %error = alloca %Error
  %extension.at = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension.at
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %arguments, label %extended
extended:
  %kind.at = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %kind = load i32, ptr %kind.at
  %asks = icmp eq i32 %kind, 1
  br i1 %asks, label %describe, label %arguments
describe:  ; XLA asks once which version of the interface this is: 0.1, with no traits
  %metadata.at = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %version = getelementptr %Metadata, ptr %metadata, i32 0, i32 3
  store <3 x i32> <i32 0, i32 1, i32 0>, ptr %version, align 4
  ret ptr null
arguments:
  %in = getelementptr %Frame, ptr %frame, i32 0, i32 5
  %in.found = call i1 @collect(ptr %in, i64 {arguments}, ptr %pointers)
  br i1 %in.found, label %results, label %fail
results:
  %out = getelementptr %Frame, ptr %frame, i32 0, i32 6
  %rest = getelementptr ptr, ptr %pointers, i64 {arguments}
  %out.found = call i1 @collect(ptr %out, i64 {results}, ptr %rest)
  br i1 %out.found, label %run, label %fail
run:
  %finished = call i1 @kernel(ptr %pointers)
  br i1 %finished, label %succeed, label %fail
succeed:
  ret ptr null
fail:  ; with the code CANCELLED
  store %Error {{i64 28, ptr null, ptr @interrupted, i32 1}}, ptr %error
  %api.at = getelementptr %Frame, ptr %frame, i32 0, i32 2
  %api = load ptr, ptr %api.at
  %create.at = getelementptr %Api, ptr %api, i32 0, i32 7
  %create = load ptr, ptr %create.at
  %created = call ptr %create(ptr %error)
  ret ptr %created
}}
"""

_interrupts = ctypes.c_int64(0)
_compiling = threading.Lock()


class Loaded(NamedTuple):
    """A kernel in memory. XLA never forgets a handler, so it stays until the process ends."""

    name: str  # by which XLA knows it
    engine: Any


_loaded: dict[str, Loaded] = {}


class Processor(NamedTuple):
    """The processor that this process runs on, as LLVM names it."""

    triple: str
    name: str
    features: str

    @property
    def lanes(self) -> int:
        """How many float64 fit one vector register."""
        features = self.features.split(",")
        return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


@functools.cache
def _llvm() -> Any:
    try:
        from llvmlite import binding  # noqa: PLC0415 - it may be missing, and it takes time
    except (ImportError, OSError) as error:
        raise Unsupported(f"llvmlite, which did not load ({error})") from error
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.add_symbol(INTERRUPTS, ctypes.addressof(_interrupts))
    return binding


@functools.cache
def processor() -> Processor:
    """This process's own processor. A worker on another machine finds another."""
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system, and then goes by the name
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def interrupt() -> None:
    """Make every kernel that is running now end with an error. Later calls are not affected."""
    _interrupts.value += 1


@contextlib.contextmanager
def stopping_kernels_on_ctrl_c() -> Iterator[None]:
    """Around a wait for XLA, which would otherwise go on computing in the background."""
    try:
        yield
    except KeyboardInterrupt:
        interrupt()
        raise


def load(assembly: Assembly, arguments: int, results: int) -> Loaded:
    """Compile a kernel, or find it compiled, and register it. The counts are of its buffers."""
    llvm = _llvm()
    text = assembly.text + _HANDLER.format(
        arguments=arguments,
        results=results,
        total=arguments + results,
        message=INTERRUPTED,
        length=len(INTERRUPTED) + 1,
    )
    versions = (llvm.llvm_version_info, sys.modules["llvmlite"].__version__, jax.__version__)
    key = hashlib.sha256(f"{processor()}{versions}{text}".encode()).hexdigest()
    with _compiling:
        if key not in _loaded:
            for function in assembly.calls:
                llvm.add_symbol(f"bonejax.{function}", _address(function))
            code = cache.read(key)
            if code is None:
                code = _compile(text)
                cache.write(key, code)
            _loaded[key] = _register(f"bonejax_{key[:32]}", code)
    return _loaded[key]


def _target_machine() -> Any:
    triple, name, features = processor()
    target = _llvm().Target.from_triple(triple)
    return target.create_target_machine(name, features, opt=2, jit=True)


def _compile(text: str) -> bytes:
    """Object code. The graph has had its optimisations, so only LLVM's back end runs."""
    module = _llvm().parse_assembly(text)
    machine = _target_machine()
    module.triple = processor().triple
    module.data_layout = str(machine.target_data)
    module.verify()
    return machine.emit_object(module)


def _register(name: str, code: bytes) -> Loaded:
    llvm = _llvm()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    handler = ctypes.CFUNCTYPE(ctypes.c_void_p)(engine.get_function_address("handler"))
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    # Python would free the code as it shuts down, perhaps while one of XLA's threads is in it.
    engine.detach()
    return Loaded(name, engine)


@functools.cache
def _address(function: str) -> int:
    """Where a function of the C library is, or one of SciPy's special functions."""
    if function.startswith("special."):
        return _special_function(function.removeprefix("special."))
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    try:
        return ctypes.cast(getattr(library, function), ctypes.c_void_p).value or 0
    except AttributeError:
        raise Unsupported(f"the C library's function {function!r}") from None


def _special_function(name: str) -> int:
    """SciPy exports these for Cython, each in a capsule that is named for its signature."""
    from scipy.special import cython_special  # noqa: PLC0415 - slow to import

    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    exported = cython_special.__pyx_capi__
    # A function that takes several types has a numbered entry for each.
    for entry in (name, *(f"__pyx_fuse_{i}{name}" for i in range(4))):
        if entry in exported:
            signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(exported[entry])
            if signature.startswith(b"double (double"):
                get = pointer_in(("PyCapsule_GetPointer", ctypes.pythonapi))
                return get(exported[entry], signature)
    raise Unsupported(f"SciPy's function {name!r}")
