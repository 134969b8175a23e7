#include "bindings/spec.h"

namespace lmmcore::bindings {
namespace {

// From (row starts, columns, values).
std::shared_ptr<const Known> to_known(const py::tuple& rows, int num_levels) {
  const int64_t* start = borrow<int64_t>(rows[0], num_levels + 1);
  const Index size = start[num_levels];
  const int32_t* columns = borrow<int32_t>(rows[1], size);
  const double* values = borrow<double>(rows[2], size);
  if (start[0] != 0 || !std::is_sorted(start, start + num_levels + 1) ||
      !std::all_of(columns, columns + size, [&](int32_t at) { return at >= 0 && at < num_levels; })) {
    throw py::index_error("a sparse matrix is corrupt");
  }
  return std::make_shared<Known>(
      Known{{start, start + num_levels + 1}, {columns, columns + size}, {values, values + size}});
}

ResidualSpec to_residual(const py::tuple& given, Index num_rows) {
  ResidualSpec spec{given[0].cast<std::string>(), borrow_or_null<int32_t>(given[1], num_rows),
                    given[2].cast<int>(),         borrow_or_null<double>(given[3], num_rows),
                    given[4].cast<int>(),         borrow_or_null<int32_t>(given[5], num_rows),
                    given[6].cast<int>()};
  if (spec.structure.empty() != !spec.groups || !spec.groups != !spec.times)
    throw py::type_error("expected groups and times with a structure");
  return spec;
}

}  // namespace

Columns to_columns(Index num_rows, int num_columns, const py::list& dense, const py::list& sparse) {
  Columns columns{num_columns, {}, {}, {}};
  const auto check_position = [&](int position, int least) {
    if (position < least || position >= num_columns)
      throw py::index_error("a column's position is out of range");
    return position;
  };
  for (const py::handle item : dense) {
    const auto column = item.cast<py::tuple>();
    std::vector<int>& positions = columns.positions;
    positions.push_back(check_position(column[0].cast<int>(), positions.empty() ? 0 : positions.back() + 1));
    columns.dense.push_back(borrow_or_null<double>(column[1], num_rows));
  }
  for (const py::handle item : sparse) {
    const auto part = item.cast<py::tuple>();
    columns.sparse.push_back({check_position(part[0].cast<int>(), 0), borrow<int32_t>(part[1], num_rows),
                              borrow_or_null<double>(part[2], num_rows)});
  }
  return columns;
}

namespace {

DesignSpec make_spec(Index num_rows, int num_columns, const py::list& dense, const py::list& sparse,
                     const py::list& terms, py::handle weights, std::optional<double> sigma,
                     const py::object& residual, Index num_original_rows, double log_weights,
                     std::vector<EngineKind> engines) {
  DesignSpec spec{num_rows,
                  to_columns(num_rows, num_columns, dense, sparse),
                  {},
                  borrow_or_null<double>(weights, num_rows),
                  sigma};
  spec.num_original_rows = num_original_rows;
  spec.compressed_log_weights = log_weights;
  spec.engines = std::move(engines);
  std::map<PyObject*, std::shared_ptr<const Known>> known;
  for (const py::handle item : terms) {
    const auto term = item.cast<py::tuple>();
    spec.terms.push_back({term[0].cast<std::string>(),
                          borrow<int32_t>(term[1], num_rows),
                          term[2].cast<int>(),
                          {},
                          term[4].cast<std::string>(),
                          term[5].cast<bool>()});
    for (const py::handle column : term[3])
      spec.terms.back().columns.push_back(borrow_or_null<double>(column, num_rows));
    TermSpec& added = spec.terms.back();
    for (auto& [parameter, matrix] : term[6].cast<std::vector<std::pair<int, Matrix>>>()) {
      if (parameter < 0 || matrix.rows() != count_of(added.columns) || matrix.cols() != matrix.rows())
        throw py::type_error("expected a basis of the term's size");
      added.basis.push_back({parameter, std::move(matrix)});
    }
    if (term[7].is_none()) continue;
    std::shared_ptr<const Known>& shared = known[term[7].ptr()];
    added.known = shared = shared ? shared : to_known(term[7], added.num_levels);
  }
  if (!residual.is_none()) spec.residual = to_residual(residual, num_rows);
  return spec;
}

const Binder kSpec([](py::module_& module) {
  py::enum_<EngineKind>(module, "EngineKind")
      .value("henderson", EngineKind::henderson)
      .value("marginal", EngineKind::marginal)
      .value("sharded", EngineKind::sharded);
  py::class_<DesignSpec>(module, "DesignSpec").def(py::init(&make_spec));
});

}  // namespace
}  // namespace lmmcore::bindings
