"""Assembly compiled for this processor, and registered with XLA's foreign function interface.

XLA calls a handler with a frame that describes the buffers. The handler here is assembly too, so
no C compiler is needed. Its offsets follow `xla/ffi/api/c_api.h`, whose layout XLA keeps stable.
"""

import atexit
import ctypes
import functools
import hashlib
import re
import sys
import threading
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

# XLA runs a small program on the thread that called it, where Python cannot then run its signal
# handlers. So the kernel runs them. If one raises, as Ctrl-C's does, the exception is set aside and
# the kernel ends. Python raises it again as soon as it has control.
_SIGNALS = """
@bonejax.main_thread = external global i32
@exception = private global [3 x ptr] zeroinitializer  ; its type, value and traceback

declare i32 @bonejax.PyThread_get_thread_ident()
declare i32 @bonejax.PyGILState_Ensure()
declare void @bonejax.PyGILState_Release(i32)
declare i32 @bonejax.PyErr_CheckSignals()
declare void @bonejax.PyErr_Fetch(ptr, ptr, ptr)
declare void @bonejax.PyErr_Restore(ptr, ptr, ptr)
declare i32 @bonejax.Py_AddPendingCall(ptr, ptr)

define private i32 @raise_again(ptr %unused) {
  %parts = load [3 x ptr], ptr @exception
  %type = extractvalue [3 x ptr] %parts, 0
  %value = extractvalue [3 x ptr] %parts, 1
  %traceback = extractvalue [3 x ptr] %parts, 2
  call void @bonejax.PyErr_Restore(ptr %type, ptr %value, ptr %traceback)
  ret i32 -1
}

define private i1 @signal_raised() cold noinline {
entry:
  %thread = call i32 @bonejax.PyThread_get_thread_ident()
  %main = load i32, ptr @bonejax.main_thread
  %is_main = icmp eq i32 %thread, %main
  br i1 %is_main, label %ask, label %no
ask:
  %lock = call i32 @bonejax.PyGILState_Ensure()
  %outcome = call i32 @bonejax.PyErr_CheckSignals()
  %raised = icmp ne i32 %outcome, 0
  br i1 %raised, label %set_aside, label %release
set_aside:
  %value = getelementptr ptr, ptr @exception, i64 1
  %traceback = getelementptr ptr, ptr @exception, i64 2
  call void @bonejax.PyErr_Fetch(ptr @exception, ptr %value, ptr %traceback)
  call i32 @bonejax.Py_AddPendingCall(ptr @raise_again, ptr null)
  br label %release
release:
  call void @bonejax.PyGILState_Release(i32 %lock)
  ret i1 %raised
no:
  ret i1 false
}
"""

_interrupts = ctypes.c_int64(0)
# Its lowest 32 bits, which is all that Windows has. Python ignores another thread that shares them.
_main_thread = ctypes.c_uint32(threading.main_thread().ident or 0)
_compiling = threading.Lock()


class Loaded(NamedTuple):
    """A kernel in memory. XLA never forgets a handler, so it stays until the process ends."""

    name: str  # by which XLA knows it
    address: int  # of the function that `assembly` wrote


_loaded: dict[str, Loaded] = {}


class Processor(NamedTuple):
    """The processor that this process runs on, as LLVM names it."""

    triple: str
    name: str
    features: str

    @property
    def lanes(self) -> int:
        """How many points to step together. More than fill a register gained nothing on AVX2."""
        return 8 if "+avx512f" in self.features.split(",") else 4


@functools.cache
def _llvm() -> Any:
    try:
        from llvmlite import binding  # noqa: PLC0415 - it may be missing, and it takes time
    except (ImportError, OSError) as error:
        raise Unsupported(f"llvmlite, which did not load ({error})") from error
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.add_symbol(INTERRUPTS, ctypes.addressof(_interrupts))
    binding.add_symbol("bonejax.main_thread", ctypes.addressof(_main_thread))
    for function in re.findall(r"declare \w+ @bonejax\.(\w+)", _SIGNALS):
        binding.add_symbol(f"bonejax.{function}", _address_in(ctypes.pythonapi, function))
    atexit.register(interrupt)  # or Python would wait for work that nobody wants any more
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


class Interruptible:
    """Around a call to XLA and the wait for it, so that Ctrl-C ends it cleanly.

    A large program would otherwise go on in the background. A small one ends with XLA's error, and
    the exception that the kernel set aside replaces that as soon as `__exit__` is entered.
    """

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is KeyboardInterrupt:
            interrupt()


def load(assembly: Assembly, arguments: int, results: int) -> Loaded:
    """Compile a kernel, or find it compiled, and register it. The counts are of its buffers."""
    llvm = _llvm()
    text = (
        assembly.text
        + _SIGNALS
        + _HANDLER.format(
            arguments=arguments,
            results=results,
            total=arguments + results,
            message=INTERRUPTED,
            length=len(INTERRUPTED) + 1,
        )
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
    # By default each constant is reached through a 64-bit address, which costs a twentieth.
    is_x86_linux = triple.startswith("x86_64") and "linux" in triple
    addressing = {"codemodel": "small", "reloc": "pic"} if is_x86_linux else {}
    return target.create_target_machine(name, features, opt=1, jit=True, **addressing)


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
    # llvmlite's own memory manager keeps the code and its constants in one piece.
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(), use_lmm=True)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    handler = ctypes.CFUNCTYPE(ctypes.c_void_p)(engine.get_function_address("handler"))
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    address = engine.get_function_address("kernel")
    # Python would free the code as it shuts down, perhaps while one of XLA's threads is in it.
    engine.detach()
    return Loaded(name, address)


@functools.cache
def _address(function: str) -> int:
    """Where a function of the C library is, or one of SciPy's special functions."""
    if function.startswith("special."):
        return _special_function(function.removeprefix("special."))
    return _address_in(ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None), function)


def _address_in(library: ctypes.CDLL, function: str) -> int:
    try:
        return ctypes.cast(getattr(library, function), ctypes.c_void_p).value or 0
    except AttributeError:
        raise Unsupported(f"the C function {function!r}") from None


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
