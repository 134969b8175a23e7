// The arguments that the functions on a Model share.
#pragma once

#include <pybind11/eigen.h>
#include <pybind11/stl.h>

#include "bindings/host.h"
#include "fit/model.h"

namespace lmmcore::bindings {

using Matrices = std::vector<Matrix>;

// What every call on a response starts with. Python knows it as Call.
struct CallArguments {
  py::object y;      // or None
  std::string name;  // of y, in messages
  Method method;
  int threads;
  bool use_lapack;
};

// How to fit, besides the method.
struct Options {
  Algorithm algorithm;
  double tolerance;
  int max_iterations;
  Matrices start;  // empty for the default starts
  uint64_t seed = 0;
};

// A Point that Python keeps, pickles and hands back, but does not read.
struct OpaquePoint {
  Point point;
};

// The arguments, checked against a model.
struct Call {
  const double* y;
  std::string name;
  Method method;
  int threads;
  bool use_lapack;

  // y has `count` columns.
  Call(const Model& model, const CallArguments& call, Index count = 1);

  // Runs body(context) without the GIL.
  template <class Body>
  auto operator()(Body body) const {
    try {
      return run(threads, use_lapack, body);
    } catch (const ResponseError& error) {
      throw Error("The response '" + name + "' " + error.what());
    }
  }
};

Request to_request(const Model& model, const Call& call, const Options& options);

// Refuses the point of another model.
const Point& to_point(const Model& model, const OpaquePoint& given);

// An array with a row for each vector, as columns of so many entries.
MatrixView vectors_of(Index num_rows, Array<double>& vectors);

void check_shapes(const Model& model, const Matrices& by_term, bool square);

}  // namespace lmmcore::bindings
