// The arguments that the functions on a Model share.
#pragma once

#include <pybind11/eigen.h>
#include <pybind11/stl.h>

#include "bindings/host.h"
#include "fit/model.h"

namespace lmmcore::bindings {

using Matrices = std::vector<Matrix>;

// y or None, its name, the method, threads, whether to use LAPACK.
struct Call {
  const double* y;
  std::string name;
  Method method;
  int threads;
  bool use_lapack;

  // y has `count` columns.
  Call(const Model& model, const py::tuple& call, Index count = 1);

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

// From (tolerance, most iterations, start, algorithm).
Request to_request(const Model& model, const Call& call, const py::tuple& options);

// A point is a list of (values, vectors).
py::list to_python(const Point& point);
Point to_point(const Model& model, const py::list& point);

void check_shapes(const Model& model, const Matrices& by_term, bool square);

}  // namespace lmmcore::bindings
