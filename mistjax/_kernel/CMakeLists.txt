cmake_minimum_required(VERSION 3.18)
project(mistjax_kernel LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
# Neither flag changes a result: they say that nothing reads errno or traps on an exception.
add_compile_options(-Wall -Wextra -fno-math-errno -fno-trapping-math)

include_directories(src)
find_package(Threads REQUIRED)
find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND ${Python_EXECUTABLE} -c "import jaxlib; print(jaxlib.__path__[0], end='/include')"
  OUTPUT_VARIABLE xla_headers)

# A clone uses the library that was installed from it, if their sources agree: see library.py.
file(GLOB_RECURSE all_sources CONFIGURE_DEPENDS src/*.cc src/*.h)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${all_sources})
foreach(source ${all_sources})
  file(SHA256 ${source} digest)
  string(APPEND digests ${digest})
endforeach()
string(SHA256 digest ${digests})
set_source_files_properties(src/interface/exports.cc PROPERTIES
  COMPILE_DEFINITIONS MISTJAX_SOURCE_DIGEST="${digest}")

set(sources ${all_sources})
list(FILTER sources EXCLUDE REGEX "/simd\\.cc$")
add_library(mistjax MODULE ${sources})
# With one dot in its name, tools that walk the package would import it as a Python module.
set_target_properties(mistjax PROPERTIES PREFIX lib SUFFIX .cpu.so)
target_include_directories(mistjax SYSTEM PRIVATE ${xla_headers})
target_link_libraries(mistjax PRIVATE Threads::Threads)

# The process may have loaded an older libstdc++, as conda's Python does, so the kernel brings its own
# and shows no symbol of it. Sanitizers need the shared one, and on macOS it is part of the system.
if(CMAKE_SYSTEM_NAME STREQUAL Linux AND NOT CMAKE_CXX_FLAGS MATCHES "-fsanitize")
  include(CheckLinkerFlag)
  set(own_runtime -static-libstdc++ -static-libgcc)
  check_linker_flag(CXX "${own_runtime}" has_static_runtime)
  if(has_static_runtime)
    set(exports ${CMAKE_CURRENT_BINARY_DIR}/exports.map)
    file(WRITE ${exports} "{ global: mistjax_*; local: *; };")
    target_link_options(mistjax PRIVATE ${own_runtime} LINKER:--gc-sections,--version-script=${exports})
  endif()
endif()

function(add_simd name)
  add_library(${name} OBJECT src/linalg/simd.cc)
  target_compile_definitions(${name} PRIVATE MISTJAX_SIMD=${name} MISTJAX_SIMD_NAME="${name}")
  target_compile_options(${name} PRIVATE -ffp-contract=fast ${ARGN})
  target_sources(mistjax PRIVATE $<TARGET_OBJECTS:${name}>)
endfunction()

add_simd(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64")
  add_simd(avx2 -mavx2 -mfma)
  add_simd(avx512 -mavx512f -mavx512bw -mfma -mprefer-vector-width=512)
  target_compile_definitions(mistjax PRIVATE MISTJAX_HAS_AVX)
endif()

install(TARGETS mistjax LIBRARY DESTINATION mistjax/_kernel)
