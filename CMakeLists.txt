cmake_minimum_required(VERSION 3.20)
file(STRINGS cpp/include/lmmcore/version.h version REGEX "define LMMCORE_VERSION")
string(REGEX MATCH "[0-9]+\\.[0-9]+\\.[0-9]+" version "${version}")
project(lmmcore VERSION ${version} LANGUAGES CXX)

option(LMMCORE_PYTHON "Build the Python extension" OFF)
option(LMMCORE_LIBRARY_TESTS "With the extension, build the C++ library's interface and tests too" OFF)
option(LMMCORE_STRICT "Make compiler warnings errors" OFF)
option(LMMCORE_UNITY "Compile in a few large units: a faster clean build, and slower rebuilds" ON)
option(LMMCORE_SANITIZE "Build with the address and undefined-behaviour sanitizers, and with assertions" OFF)
set(LMMCORE_EIGEN_DIR "" CACHE PATH "The folder that holds Eigen/Core")

if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES AND CMAKE_SOURCE_DIR STREQUAL PROJECT_SOURCE_DIR)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
if(MSVC)
  add_compile_options(/bigobj /utf-8 /permissive-)
else()
  add_compile_options(-Wall -Wextra $<$<BOOL:${LMMCORE_STRICT}>:-Werror> -fno-math-errno)
endif()
if(CMAKE_SYSTEM_NAME STREQUAL "Linux")
  # A small fit makes thousands of calls to the C library, and each then saves a jump.
  add_compile_options(-fno-plt)
endif()
if(LMMCORE_SANITIZE)
  set(sanitizers -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
  add_compile_options(${sanitizers} -O1 -g1 -fno-omit-frame-pointer -UNDEBUG -D_GLIBCXX_ASSERTIONS)
  add_link_options(${sanitizers})
  set_source_files_properties(cpp/linalg/buffer.cpp PROPERTIES COMPILE_DEFINITIONS LMMCORE_SANITIZE)
endif()

if(LMMCORE_PYTHON)
  find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
  find_package(pybind11 CONFIG REQUIRED)
  if(NOT LMMCORE_EIGEN_DIR)
    execute_process(
      COMMAND "${Python_EXECUTABLE}" -c
        "import importlib.metadata as m; print(m.distribution('cmeel-eigen').locate_file('cmeel.prefix/include/eigen3').as_posix())"
      OUTPUT_VARIABLE LMMCORE_EIGEN_DIR OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
  endif()
endif()

file(GLOB_RECURSE sources CONFIGURE_DEPENDS cpp/*.cpp)
list(FILTER sources EXCLUDE REGEX "/cpp/(bindings|kernels)/[^/]*$")
if(LMMCORE_PYTHON AND NOT LMMCORE_LIBRARY_TESTS)
  list(FILTER sources EXCLUDE REGEX "/cpp/interface/[^/]*$")
endif()
add_library(lmmcore_core STATIC ${sources} cpp/kernels/dispatch.cpp)
add_library(lmmcore::core ALIAS lmmcore_core)
set_target_properties(lmmcore_core PROPERTIES
  OUTPUT_NAME lmmcore EXPORT_NAME core UNITY_BUILD ${LMMCORE_UNITY} UNITY_BUILD_BATCH_SIZE 24)
# It includes windows.h, whose macros must not reach other files.
set_source_files_properties(cpp/linalg/memory.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
find_package(Threads REQUIRED)
target_link_libraries(lmmcore_core PUBLIC Threads::Threads)
target_compile_features(lmmcore_core PUBLIC cxx_std_20)
# Only cpp/include is installed. It needs no Eigen.
include(GNUInstallDirs)
target_include_directories(lmmcore_core PUBLIC
  "$<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp>" "$<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp/include>"
  "$<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>")
target_compile_definitions(lmmcore_core PRIVATE EIGEN_MPL2_ONLY)
if(LMMCORE_EIGEN_DIR)
  target_include_directories(lmmcore_core SYSTEM PUBLIC "$<BUILD_INTERFACE:${LMMCORE_EIGEN_DIR}>")
else()
  find_package(Eigen3 3.4 REQUIRED NO_MODULE)
  target_link_libraries(lmmcore_core PUBLIC $<BUILD_INTERFACE:Eigen3::Eigen>)
endif()

# The inner loops are compiled once for each instruction set, and one is picked at run time.
function(add_kernels name)
  add_library(lmmcore_${name} OBJECT cpp/kernels/table.cpp)
  target_include_directories(lmmcore_${name} PRIVATE cpp)
  target_compile_definitions(lmmcore_${name} PRIVATE LMMCORE_KERNEL=${name})
  if(NOT MSVC)
    target_compile_options(lmmcore_${name} PRIVATE -ffp-contract=fast -fno-trapping-math ${ARGN})
  endif()
  target_sources(lmmcore_core PRIVATE $<TARGET_OBJECTS:lmmcore_${name}>)
endfunction()

add_kernels(portable $<$<BOOL:${LMMCORE_SANITIZE}>:-DLMMCORE_ONE_LANE>)
# Not on Windows, where GCC does not align the stack for wide registers.
include(CheckCXXSourceCompiles)
check_cxx_source_compiles("
  #if !defined(__x86_64__) || !defined(__GNUC__) || defined(_WIN32)
  #error
  #endif
  int main() { return __builtin_cpu_supports(\"avx512f\"); }" LMMCORE_X86_KERNELS)
if(LMMCORE_X86_KERNELS)
  add_kernels(avx2 -mavx2 -mfma)
  add_kernels(avx512 -mavx512f -mavx512vl -mavx512dq -mfma -mprefer-vector-width=512)
  set_source_files_properties(cpp/kernels/dispatch.cpp PROPERTIES COMPILE_DEFINITIONS LMMCORE_X86_KERNELS)
endif()

if(LMMCORE_PYTHON)
  file(GLOB bindings CONFIGURE_DEPENDS cpp/bindings/*.cpp)
  pybind11_add_module(_native NO_EXTRAS ${bindings})
  target_compile_definitions(_native PRIVATE EIGEN_MPL2_ONLY)
  target_link_libraries(_native PRIVATE lmmcore::core)
  set_target_properties(_native PROPERTIES UNITY_BUILD ${LMMCORE_UNITY} UNITY_BUILD_BATCH_SIZE 0)
  install(TARGETS _native DESTINATION lmmcore/core)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c
      "import importlib.metadata as m; print(next(f for f in m.files('pybind11') if f.name == 'LICENSE').locate().as_posix())"
    OUTPUT_VARIABLE pybind11_license OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
  install(FILES "${pybind11_license}" DESTINATION lmmcore/licenses RENAME pybind11.txt)
  # A wheel does not get the library, but `cmake --install --component library` does.
  set(library_part COMPONENT library EXCLUDE_FROM_ALL)
endif()

if(NOT LMMCORE_PYTHON OR LMMCORE_LIBRARY_TESTS)
  include(CMakePackageConfigHelpers)
  set(package_dir "${CMAKE_INSTALL_LIBDIR}/cmake/lmmcore")
  write_basic_package_version_file(lmmcoreConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
  install(TARGETS lmmcore_core EXPORT lmmcoreTargets ARCHIVE ${library_part})
  install(EXPORT lmmcoreTargets NAMESPACE lmmcore:: DESTINATION "${package_dir}" ${library_part})
  install(FILES cmake/lmmcoreConfig.cmake "${PROJECT_BINARY_DIR}/lmmcoreConfigVersion.cmake"
    DESTINATION "${package_dir}" ${library_part})
  install(DIRECTORY cpp/include/lmmcore TYPE INCLUDE ${library_part})
  install(FILES LICENSE NOTICE licenses/MPL-2.0.txt
    DESTINATION "${CMAKE_INSTALL_DATADIR}/licenses/lmmcore" ${library_part})
endif()
if(LMMCORE_LIBRARY_TESTS)
  enable_testing()
  add_subdirectory(tests/cpp)
endif()
