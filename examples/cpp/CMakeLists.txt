cmake_minimum_required(VERSION 3.20)
project(lmmcore_example LANGUAGES CXX)

find_package(lmmcore 0.1 REQUIRED)
add_executable(one_way one_way.cpp)
target_link_libraries(one_way PRIVATE lmmcore::core)
