"""A stand-in for `libcuda.so.1`, which NVIDIA's own `cuda-bindings` load and call. It runs translated PTX."""

import ctypes
import functools
import threading
from ctypes import POINTER, c_char_p, c_int, c_uint, c_uint64, c_void_p
from typing import NamedTuple

from experiments.emulated_gpu import ptx

# Codes of CUresult.
SUCCESS = 0
INVALID_VALUE = 1
OUT_OF_MEMORY = 2
NOT_INITIALIZED = 3
INVALID_IMAGE = 200
INVALID_CONTEXT = 201
NOT_FOUND = 500
ILLEGAL_ADDRESS = 700
UNKNOWN = 999

CAPABILITY_ATTRIBUTES = (75, 76)  # the major and the minor number
ELF_HEADER_BYTES = 64  # they say how long the file is
FIRST_CONTEXT = 1000  # a context's handle is this plus its device's number

# cuda-bindings needs these two symbols, and asks the first for every other function.
LIBRARY = """
void* (*find_function)(const char*);
int cuGetProcAddress_v2(const char* name, void** function, int version, unsigned long long flags, int* missing) {
  *function = find_function(name);
  if (missing) *missing = !*function;
  return 0;
}
int cuDriverGetVersion(int* version) {
  *version = 13000;
  return 0;
}
"""
SIGNATURES = {
    "cuInit": [c_uint],
    "cuDeviceGet": [POINTER(c_int), c_int],
    "cuDeviceGetAttribute": [POINTER(c_int), c_int, c_int],
    "cuDevicePrimaryCtxRetain": [POINTER(c_void_p), c_int],
    "cuCtxPushCurrent": [c_void_p],
    "cuCtxPopCurrent": [POINTER(c_void_p)],
    "cuModuleLoadData": [POINTER(c_void_p), c_void_p],
    "cuModuleGetFunction": [POINTER(c_void_p), c_void_p, c_char_p],
    "cuLaunchKernel": [c_void_p, *[c_uint] * 7, c_void_p, c_void_p, c_void_p],
    "cuStreamSynchronize": [c_void_p],
}
# These go on working in a context that is lost.
BOOKKEEPING = ("cuInit", "cuDeviceGet", "cuDeviceGetAttribute", "cuCtxPushCurrent", "cuCtxPopCurrent")


class Launch(NamedTuple):
    kernel: str
    device: int
    stream: int
    by_threads: int  # instructions that were run
    by_warps: int  # and that would be at the least, if each 32 threads moved together


class Driver:
    """Its methods are the driver's functions, and return a `CUresult`."""

    def __init__(self):
        self.capability = (8, 0)
        self.ptx_of = {}  # by binary: only a GPU runs those, so whoever compiles one leaves its PTX here
        self.regions = []  # that the next launch may touch, each as its address and its size
        self.failures = {}  # the code that a function is to return
        self.fault = SUCCESS  # of a kernel; as in CUDA, all later work on the device fails with it
        self.launches = []
        self.is_initialised = False
        self.per_thread = threading.local()
        self.modules = []  # each as its context and its kernels; a handle is a place in a list, plus one
        self.functions = []
        self.callbacks = {name: self.callback(name) for name in SIGNATURES}

    def callback(self, name):
        def call(*arguments):
            if name in self.failures:
                return self.failures[name]
            if self.fault and name not in BOOKKEEPING:
                return self.fault
            if name != "cuInit" and not self.is_initialised:
                return NOT_INITIALIZED
            try:
                return getattr(self, name)(*arguments)
            except Exception as error:  # it cannot pass through C
                print(f"{name} of the stand-in driver raised {error!r}")
                return UNKNOWN

        return ctypes.CFUNCTYPE(c_int, *SIGNATURES[name])(call)

    @property
    def contexts(self):
        """This thread's stack of them."""
        return vars(self.per_thread).setdefault("contexts", [])

    def cuInit(self, flags):
        self.is_initialised = True
        return SUCCESS

    def cuDeviceGet(self, device, number):
        device[0] = number
        return SUCCESS

    def cuDeviceGetAttribute(self, value, attribute, device):
        value[0] = self.capability[CAPABILITY_ATTRIBUTES.index(attribute)]
        return SUCCESS

    def cuDevicePrimaryCtxRetain(self, context, device):
        context[0] = FIRST_CONTEXT + device
        return SUCCESS

    def cuCtxPushCurrent(self, context):
        self.contexts.append(context)
        return SUCCESS

    def cuCtxPopCurrent(self, context):
        context[0] = self.contexts.pop()
        return SUCCESS

    def cuModuleLoadData(self, module, image):
        if not self.contexts:
            return INVALID_CONTEXT
        header = ctypes.string_at(image, ELF_HEADER_BYTES)
        for binary, text in self.ptx_of.items():
            if binary.startswith(header) and ctypes.string_at(image, len(binary)) == binary:
                self.modules.append((self.contexts[-1], translated(text)))
                module[0] = len(self.modules)
                return SUCCESS
        return INVALID_IMAGE

    def cuModuleGetFunction(self, function, module, name):
        context, kernels = self.modules[module - 1]
        if name.decode() not in kernels:
            return NOT_FOUND
        self.functions.append((context, name.decode(), kernels[name.decode()]))
        function[0] = len(self.functions)
        return SUCCESS

    def cuLaunchKernel(self, function, *arguments):
        blocks, blocks_y, blocks_z, threads, threads_y, threads_z, shared_bytes, stream, parameters, extra = arguments
        context, name, kernel = self.functions[function - 1]
        if self.contexts[-1:] != [context]:
            return INVALID_CONTEXT
        if blocks == 0 or {blocks_y, blocks_z, threads_y, threads_z} != {1} or shared_bytes or extra:
            return INVALID_VALUE
        regions = [*(region for region in self.regions if region[1] > 0), (0, 0)]
        self.regions.clear()
        work = (c_uint64 * 2)()
        self.fault = kernel(c_void_p(parameters), (c_uint64 * 2 * len(regions))(*regions), blocks, threads, work)
        self.launches.append(Launch(name, context - FIRST_CONTEXT, stream, *work))
        return SUCCESS  # a launch returns before its kernel runs

    def cuStreamSynchronize(self, stream):
        return SUCCESS if self.contexts else INVALID_CONTEXT


translated = functools.cache(ptx.translate)


@functools.cache
def installed():
    """The process's one driver. The loader takes a library that is loaded already before it looks for a file."""
    library = ptx.compiled_library(LIBRARY, "-Wl,-soname,libcuda.so.1")
    driver = Driver()
    functions = driver.callbacks | {"cuDriverGetVersion": library.cuDriverGetVersion}

    @ctypes.CFUNCTYPE(c_void_p, c_char_p)
    def find_function(name):
        return ctypes.cast(functions.get(name.decode()), c_void_p).value

    c_void_p.in_dll(library, "find_function").value = ctypes.cast(find_function, c_void_p).value
    driver.find_function = find_function  # C holds no reference to it
    return driver
