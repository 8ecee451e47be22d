"""The last stage: LLVM IR is compiled for this processor, loaded, and registered with XLA.

XLA calls foreign code through its foreign function interface (FFI), by passing a handler a call
frame that describes the buffers. Handlers are usually written in C++. Ours is written in LLVM IR
and compiled with each kernel, so no C compiler is needed.

Ctrl-C reaches a running kernel in one of two ways. If Python is waiting for XLA's threads, it gets
the signal itself and calls `interrupt`. If the kernel is running on Python's main thread, it asks
Python about signals, by `_SIGNALS`.
"""

import atexit
import ctypes
import functools
import hashlib
import re
import sys
import threading
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import jax

from bonejax.numerics.kernel import cache
from bonejax.numerics.kernel.codegen import INTERRUPT_COUNT, LlvmModule
from bonejax.numerics.kernel.graph import Unsupported
from bonejax.numerics.kernel.instructions import SCIPY_PREFIX, SYMBOL_PREFIX

if TYPE_CHECKING:
    from llvmlite.binding import TargetMachine

_INTERRUPTED_MESSAGE = "The solve was interrupted"
# LLVM's lowest level that optimises at all. Higher ones were measured, and gain under 5 %.
_OPTIMISATION_LEVEL = 1
# How many of a SciPy function's variants, one for each type of argument, to search for `double`.
_MOST_FUSED_VARIANTS = 4

# The handler gathers the address of each buffer into one array, and calls the kernel on that. It
# returns null for success. It returns an error if the kernel was interrupted, or if the frame does
# not have the expected number of buffers. The types are the leading fields of the structures in
# `xla/ffi/api/c_api.h`, whose layout XLA keeps stable.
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
  %asks = icmp eq i32 %kind, 1  ; XLA_FFI_Extension_Metadata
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
  %out.pointers = getelementptr ptr, ptr %pointers, i64 {arguments}
  %out.found = call i1 @collect(ptr %out, i64 {results}, ptr %out.pointers)
  br i1 %out.found, label %run, label %fail
run:
  %finished = call i1 @kernel(ptr %pointers)
  br i1 %finished, label %succeed, label %fail
succeed:
  ret ptr null
fail:  ; 28 is the size of the fields of %Error, and 1 is the code CANCELLED
  store %Error {{i64 28, ptr null, ptr @interrupted, i32 1}}, ptr %error
  %api.at = getelementptr %Frame, ptr %frame, i32 0, i32 2
  %api = load ptr, ptr %api.at
  %create.at = getelementptr %Api, ptr %api, i32 0, i32 7
  %create = load ptr, ptr %create.at
  %created = call ptr %create(ptr %error)
  ret ptr %created
}}
"""

# `signal_raised`, which a kernel calls now and then. XLA runs a small program on the thread that
# called it, where Python cannot then run its signal handlers. So if that is the main thread, the
# kernel takes Python's global interpreter lock (GIL) and runs them. If one raises, as Ctrl-C's
# does, the exception is set aside and the kernel ends. Python raises it again, by a pending call,
# as soon as it has control.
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

_interrupt_count = ctypes.c_int64(0)
# The lowest 32 bits of the main thread's identifier, which is all that Windows has. Should another
# thread share them, no harm is done: Python runs signal handlers only on the real main thread.
_main_thread = ctypes.c_uint32(threading.main_thread().ident or 0)


class Processor(NamedTuple):
    """The processor that this process runs on, as LLVM names it."""

    triple: str
    name: str
    features: str

    @property
    def lanes(self) -> int:
        """How many points to run together: as many as a vector register holds of float64.

        More than that gained nothing on AVX2.
        """
        return 8 if "+avx512f" in self.features.split(",") else 4


@functools.cache
def processor() -> Processor:
    """This process's own processor. A worker on another machine finds another."""
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on every system, and then goes by the name
        features = ""
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


@functools.cache
def _llvm() -> ModuleType:
    """llvmlite's binding to LLVM, set up and told the symbols that every kernel needs."""
    try:
        from llvmlite import binding  # noqa: PLC0415 - it may be missing, and it takes time
    except (ImportError, OSError) as error:
        raise Unsupported(f"llvmlite, which did not load ({error})") from error
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.add_symbol(INTERRUPT_COUNT, ctypes.addressof(_interrupt_count))
    binding.add_symbol("bonejax.main_thread", ctypes.addressof(_main_thread))
    for function in re.findall(r"declare \w+ @bonejax\.(\w+)", _SIGNALS):
        binding.add_symbol(SYMBOL_PREFIX + function, _address_in(ctypes.pythonapi, function))
    atexit.register(interrupt)  # or Python would wait for work that nobody wants any more
    return binding


# Interrupting


def interrupt() -> None:
    """Make every kernel that is running now end with an error. Later calls are not affected."""
    _interrupt_count.value += 1


class Interruptible:
    """A context around a call to XLA and the wait for it, so that Ctrl-C ends it cleanly.

    A large program would otherwise go on in the background. A small one ends with XLA's error, and
    the exception that the kernel set aside replaces that as soon as `__exit__` is entered.
    """

    def __enter__(self) -> None:
        pass

    def __exit__(self, exception_type: type[BaseException] | None, *_: object) -> None:
        if exception_type is KeyboardInterrupt:
            interrupt()


# Compiling and loading


class Loaded(NamedTuple):
    """A kernel in memory. XLA never forgets a handler, so it stays until the process ends.

    Attributes:
        name: The name by which XLA knows its handler.
        address: That of the function that `codegen` wrote, by which a test can call it directly.
    """

    name: str
    address: int


_loaded: dict[str, Loaded] = {}  # by cache key
_loading_lock = threading.Lock()  # XLA takes each name only once


def load(module: LlvmModule, argument_count: int, result_count: int) -> Loaded:
    """Compile a kernel, or find it compiled, and register it. The counts are of its buffers."""
    handler = _HANDLER.format(
        arguments=argument_count,
        results=result_count,
        total=argument_count + result_count,
        message=_INTERRUPTED_MESSAGE,
        length=len(_INTERRUPTED_MESSAGE) + 1,  # with the zero that ends a C string
    )
    text = module.text + _SIGNALS + handler
    key = _cache_key(text)
    with _loading_lock:
        if key not in _loaded:
            for function in module.library_calls:
                _llvm().add_symbol(SYMBOL_PREFIX + function, _library_address(function))
            code = cache.read(key)
            if code is None:
                code = _compile(text)
                cache.write(key, code)
            _loaded[key] = _register(f"bonejax_{key[:32]}", code)
    return _loaded[key]


def _cache_key(text: str) -> str:
    """A hash of all that the machine code depends on."""
    versions = (_llvm().llvm_version_info, sys.modules["llvmlite"].__version__, jax.__version__)
    return hashlib.sha256(f"{processor()}{versions}{text}".encode()).hexdigest()


def _target_machine() -> "TargetMachine":
    triple, name, features = processor()
    target = _llvm().Target.from_triple(triple)
    # By default each constant is reached through a 64-bit address, which costs a twentieth of the
    # time. These settings reach it relative to the code.
    is_x86_linux = triple.startswith("x86_64") and "linux" in triple
    addressing = {"codemodel": "small", "reloc": "pic"} if is_x86_linux else {}
    return target.create_target_machine(
        name, features, opt=_OPTIMISATION_LEVEL, jit=True, **addressing
    )


def _compile(text: str) -> bytes:
    """Object code. The graph has had its optimisations, so only LLVM's back end runs."""
    module = _llvm().parse_assembly(text)
    machine = _target_machine()
    module.triple = processor().triple
    module.data_layout = str(machine.target_data)
    module.verify()
    return machine.emit_object(module)


def _register(name: str, code: bytes) -> Loaded:
    """Link object code into this process, and give its handler to XLA under a name."""
    llvm = _llvm()
    # The engine only links, so its module is empty. llvmlite's own memory manager (`use_lmm`) keeps
    # the code and its constants in one piece, which relative addresses need.
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(), use_lmm=True)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    handler = ctypes.CFUNCTYPE(ctypes.c_void_p)(engine.get_function_address("handler"))
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    address = engine.get_function_address("kernel")
    # Python would free the code as it shuts down, perhaps while one of XLA's threads is in it.
    engine.detach()
    return Loaded(name, address)


# Finding the functions that kernels call


@functools.cache
def _library_address(function: str) -> int:
    """Where a function of the C library is, or one of SciPy's special functions."""
    if function.startswith(SCIPY_PREFIX):
        return _scipy_address(function.removeprefix(SCIPY_PREFIX))
    # Except on Windows, the C library is among the symbols that the process has loaded already.
    c_library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    return _address_in(c_library, function)


def _address_in(library: ctypes.CDLL, function: str) -> int:
    try:
        return ctypes.cast(getattr(library, function), ctypes.c_void_p).value or 0
    except AttributeError:
        raise Unsupported(f"the C function {function!r}") from None


def _scipy_address(name: str) -> int:
    """SciPy exports its functions for Cython, each in a capsule that is named for its signature."""
    from scipy.special import cython_special  # noqa: PLC0415 - slow to import

    get_name_type = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_name = get_name_type(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer_type = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_pointer = get_pointer_type(("PyCapsule_GetPointer", ctypes.pythonapi))

    capsules = cython_special.__pyx_capi__
    # A function that takes several types (Cython's fused types) has a numbered entry for each.
    variants = [f"__pyx_fuse_{number}{name}" for number in range(_MOST_FUSED_VARIANTS)]
    for entry in (name, *variants):
        if entry in capsules:
            signature = get_name(capsules[entry])
            if signature.startswith(b"double (double"):
                return get_pointer(capsules[entry], signature)
    raise Unsupported(f"SciPy's function {name!r}")
