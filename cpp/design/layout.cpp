#include "design/layout.h"

#include <cmath>
#include <numeric>

#include "linalg/lists.h"
#include "linalg/memory.h"
#include "linalg/reduce.h"

namespace lmmcore {
namespace {

constexpr int kAlwaysDense = 200, kProbes = 32;
constexpr double kMostSlots = 1e6;
// Beyond these shares, of the possible pairs of a leaf level and a node, and of two nodes, dense is faster.
constexpr double kBorderShare = 1.0 / 3, kDenseShare = 0.5;

// For each stretch, the distinct codes of its rows. codes_of(row, add) calls add with each code.
template <class CodesOf>
Lists distinct_by_level(const CoupledRows& stretches, const int32_t* order, int num_codes, CodesOf codes_of) {
  Lists lists;
  lists.start.reserve(stretches.count + 1);
  std::vector<int32_t> seen_in(num_codes, -1);
  for (int level = 0; level < stretches.count; ++level) {
    for (int64_t i = stretches.firsts[level]; i < stretches.ends[level]; ++i) {
      codes_of(order ? order[i] : i, [&](int32_t code) {
        if (seen_in[code] != level) lists.items.push_back(code);
        seen_in[code] = level;
      });
    }
    lists.close();
  }
  return lists;
}

void require_room_for_system(double bytes, const std::vector<Factor>& factors, int num_fixed) {
  const bool are_plain = std::ranges::all_of(factors, &Factor::is_plain);
  const auto describe = [&] {
    std::string text = !are_plain ? "The factorisation for " : factors.size() > 1 ? "Crossing " : "Fitting ";
    for (const Factor& factor : factors) {
      if (factor.terms.empty()) continue;
      text += "'" + factor.name + "' (" + std::to_string(Index{factor.num_levels} * factor.size()) +
              " effects)" + (&factor == &factors.back() ? " and " : ", ");
    }
    return text + std::to_string(num_fixed) + (num_fixed == 1 ? " fixed column" : " fixed columns");
  };
  require_memory(
      bytes, describe,
      !are_plain
          ? "Its levels are linked too widely. Use fewer, as by leaving distant relatives out of a pedigree."
      : factors.size() > 1 ? "Use fewer levels or effects in all but the largest grouping."
                           : "Use fewer fixed columns, or fewer effects for each group.");
}

// What the leaf's levels keep and an iteration copies: R, Q'W for the border and the links, and the
// links' numbers. The longest level is also loaded whole.
double leaf_bytes(const Layout& layout, const LevelRuns& runs, double num_links, int num_dense) {
  const double k = layout.leaf_size(), copies = num_links > 0 ? 2 : 1;
  return 8 * k * runs.num_levels() * (2 * k + copies * layout.num_border) + num_links * (16 * k + 12) +
         8 * static_cast<double>(runs.buffer_rows()) * (k + 2 * num_dense + 2 * layout.num_slots);
}

// Nodes are neighbours if a leaf level touches both, or a prior joins them. Empty if the matrix is better
// kept dense.
Graph connect(const Context& context, const Layout& layout, const std::vector<NodeSpec>& nodes,
              const std::vector<int>& first_node, const Lists& nodes_of, const Lists& levels_of,
              const std::function<void(double)>& check_edges) {
  const int count = levels_of.size();
  std::vector<int32_t> seen_by(count, -1);
  std::vector<int32_t> found(count + 1);
  const auto neighbours_of = [&](int node, int mark) {
    std::size_t size = 0;
    seen_by[node] = mark;
    // Without a branch, which could not be guessed.
    const auto meet = [&](int other) {
      found[size] = other;
      size += seen_by[other] != mark;
      seen_by[other] = mark;
    };
    levels_of.for_each(node, [&](int level) { nodes_of.for_each(level, meet); });
    const int f = nodes[node].kind;
    if (const LevelPrior* prior = layout.factors[f].prior.get())
      prior->precision->for_each(node - first_node[f],
                                 [&](int level, double) { meet(first_node[f] + level); });
    return std::span(found).first(size);
  };
  double edges = 0;
  for (int probe = 0; probe < kProbes; ++probe) {
    const int node = static_cast<int>(split_at(count, 2 * probe + 1, 2 * kProbes));
    edges += static_cast<double>(neighbours_of(node, count + probe).size()) * count / kProbes;
  }
  Graph graph;
  if (edges > kDenseShare * count * count) return graph;
  check_edges(edges);
  for (int node = 0; node < count; ++node) {
    if (node % 256 == 255) context.poll();
    const auto own = neighbours_of(node, node);
    graph.neighbours.insert(graph.neighbours.end(), own.begin(), own.end());
    graph.start.push_back(static_cast<int64_t>(graph.neighbours.size()));
  }
  return graph;
}

void link_up(Layout& layout, const Lists& levels_of, const std::vector<int32_t>& first_column) {
  std::vector<int32_t> node_at(layout.first_border(), -1);
  for (int node = 0; node < levels_of.size(); ++node) node_at[first_column[node]] = node;
  Lists by_column;
  for (int column = 0, node = 0; column < layout.first_border(); ++column) {
    if (node_at[column] >= 0) node = node_at[column];
    by_column.items.insert(by_column.items.end(), levels_of.items.begin() + levels_of.start[node],
                           levels_of.items.begin() + levels_of.start[node + 1]);
    by_column.close();
  }
  Lists by_level = transposed(by_column, layout.factors[0].num_levels);
  std::vector<int32_t> filled(by_level.size(), 0);
  layout.link_offset.reserve(by_column.items.size());
  for (const int32_t level : by_column.items) layout.link_offset.push_back(filled[level]++);
  for (const double count : filled)
    layout.link_work += layout.leaf_size() * count * (count / 2 + layout.num_border + 4);
  layout.level_start = std::move(by_level.start);
  layout.link_column = std::move(by_level.items);
  layout.column_start = std::move(by_column.start);
  layout.link_level = std::move(by_column.items);
}

// Appends a node for each level of the chosen factors, and notes where each factor's nodes begin.
void add_nodes(const Layout& layout, const std::vector<int>& chosen, std::vector<NodeSpec>& nodes,
               std::vector<int>& first_node) {
  for (const int f : chosen) {
    first_node[f] = count_of(nodes);
    nodes.insert(nodes.end(), layout.factors[f].num_levels, {layout.factors[f].size, f});
  }
}

void place_factors(Layout& layout, const std::vector<int>& first_node,
                   const std::vector<int32_t>& first_column) {
  for (int f = 1; f < count_of(layout.factors); ++f) {
    Layout::Block& block = layout.factors[f];
    block.first_column.assign(first_column.begin() + first_node[f],
                              first_column.begin() + first_node[f] + block.num_levels);
    layout.num_random += block.size * block.num_levels;
  }
}

}  // namespace

std::vector<Layout::Block> blocks_of(const Context& context, const std::vector<Factor>& factors,
                                     int num_leaves) {
  std::vector<Layout::Block> blocks{{factors[0].size(), num_leaves, {}}};
  for (const Factor& factor : factors | std::views::drop(1)) {
    const std::shared_ptr<const LevelPrior> prior = factor.known ? factor.known->prior(context) : nullptr;
    blocks.push_back({factor.size(), prior ? prior->num_nodes() : factor.num_levels, {}, prior});
  }
  return blocks;
}

void count_slots(Layout& layout, const std::vector<Factor>& factors, const Columns& fixed, Index num_rows) {
  double most = layout.usual_slots = count_of(fixed.sparse);
  for (int f = 1; f < count_of(factors); ++f) {
    const Factor& factor = factors[f];
    const LevelPrior* prior = layout.factors[f].prior.get();
    const bool has_loadings = prior && prior->has_loadings(), is_ragged = has_loadings || factor.starts;
    double longest = !is_ragged, squares = is_ragged ? 0 : static_cast<double>(num_rows);
    for (Index row = 0; is_ragged && row < num_rows; ++row) {
      double length = 0;
      for (const Index entry : entries_of(factor.starts, row))
        length += has_loadings ? static_cast<double>(prior->loadings.length(factor.codes[entry])) : 1;
      longest = std::max(longest, length);
      squares += length * length;
    }
    most += longest * factor.size();
    layout.usual_slots += std::sqrt(squares / static_cast<double>(num_rows)) * factor.size();
  }
  if (most > kMostSlots) throw Error("A row has more than a million random effects.");
  layout.num_slots = static_cast<int>(most);
}

Layout lay_out(const Context& context, const LevelRuns& runs, const std::vector<Factor>& factors,
               const Columns& fixed, const std::vector<int32_t>& sparse_column, int num_sparse, int num_dense,
               const CoupledRows* coupled) {
  const int num_factors = count_of(factors), num_leaves = runs.num_levels();
  Layout layout;
  layout.factors = blocks_of(context, factors, num_leaves);
  count_slots(layout, factors, fixed, runs.all().count);
  double order = num_sparse + num_dense;
  for (int f = 1; f < num_factors; ++f)
    order += static_cast<double>(factors[f].size()) * layout.factors[f].num_levels;
  if (order > 1e9) throw Error("The model has more than a billion random effects beside its largest term.");

  const CoupledRows stretches =
      coupled ? *coupled : CoupledRows{num_leaves, runs.level_start(), runs.level_start() + 1};
  std::vector<Lists> touched(num_factors);
  const double work =
      8.0 * static_cast<double>(runs.level_start()[num_leaves]) * (num_factors - (num_sparse == 0));
  for_each_item(context, num_factors, work, [&](Index f, int) {
    if (f != kFixedKind && !factors[f].is_plain()) {
      touched[f] = distinct_by_level(
          stretches, runs.all().order, layout.factors[f].num_levels, [&](Index row, auto add) {
            for (const Index entry : entries_of(factors[f].starts, row))
              layout.factors[f].for_each_node(factors[f].codes[entry], [&](int node, double) { add(node); });
          });
    } else if (f != kFixedKind) {
      const int32_t* codes = factors[f].codes;
      touched[f] = distinct_by_level(stretches, runs.all().order, factors[f].num_levels,
                                     [&](Index row, auto add) { add(codes[row]); });
    } else if (num_sparse > 0) {
      touched[f] = distinct_by_level(stretches, runs.all().order, num_sparse, [&](Index row, auto add) {
        for (const Indicators& part : fixed.sparse) {
          for_each_entry(part, {row, 1}, [&](Index, int column, double) {
            if (sparse_column[column] >= 0) add(sparse_column[column]);
          });
        }
      });
    }
  });

  std::vector<int> linked, bordering, first_node(num_factors);
  layout.num_border = num_dense;
  for (int f = 1; f < num_factors; ++f) {
    const double pairs = static_cast<double>(num_leaves) * layout.factors[f].num_levels;
    const bool is_dense =
        !coupled && num_sparse == 0 && static_cast<double>(touched[f].items.size()) > kBorderShare * pairs;
    (is_dense ? bordering : linked).push_back(f);
    if (is_dense) layout.num_border += factors[f].size() * layout.factors[f].num_levels;
  }
  std::vector<NodeSpec> nodes;
  add_nodes(layout, linked, nodes, first_node);
  const int num_free = count_of(nodes);
  add_nodes(layout, bordering, nodes, first_node);
  first_node[kFixedKind] = count_of(nodes);
  nodes.insert(nodes.end(), num_sparse + num_dense, {1, kFixedKind});
  if (num_sparse > 0) linked.push_back(kFixedKind);

  Lists nodes_of;
  for (int level = 0; level < stretches.count && !linked.empty(); ++level) {
    for (const int f : linked)
      touched[f].for_each(level, [&](int code) { nodes_of.items.push_back(first_node[f] + code); });
    nodes_of.close();
  }
  touched.clear();
  const Lists levels_of = transposed(nodes_of, num_free + num_sparse);
  double num_links = 0;
  for (const int32_t node : nodes_of.items) num_links += nodes[node].size;
  const double of_leaf = leaf_bytes(layout, runs, coupled ? 0 : num_links, num_dense);
  const auto check = [&](double entries) {
    require_room_for_system(of_leaf + kBytesPerEntry * entries, factors, num_sparse + num_dense);
  };
  // Even the probes of the graph would take long where one row has very many entries.
  check(0.5 * layout.usual_slots * layout.usual_slots);
  const Graph graph = order > kAlwaysDense && num_free > 0
                          ? connect(context, layout, nodes, first_node, nodes_of, levels_of, check)
                          : Graph();

  std::vector<int32_t> first_column;
  try {
    layout.pattern = analyse(context, nodes, count_of(nodes) - num_free, graph, first_column);
  } catch (const NoRoom& refusal) {
    check(refusal.bytes / kBytesPerEntry);  // The same, with the terms' names.
    throw;
  }
  const double tail = layout.pattern.tail_order();
  check(tail * tail / 2);
  place_factors(layout, first_node, first_column);
  if (!linked.empty()) link_up(layout, coupled ? transposed({}, levels_of.size()) : levels_of, first_column);
  return layout;
}

Layout dense_layout(const Context& context, std::vector<Layout::Block> factors, int num_fixed) {
  Layout layout;
  layout.factors = std::move(factors);
  std::vector<int> others(layout.factors.size() - 1), first_node(layout.factors.size());
  std::iota(others.begin(), others.end(), 1);
  std::vector<NodeSpec> nodes;
  add_nodes(layout, others, nodes, first_node);
  nodes.insert(nodes.end(), num_fixed, {1, kFixedKind});
  std::vector<int32_t> first_column;
  layout.pattern = analyse(context, nodes, count_of(nodes), Graph(), first_column);
  layout.num_border = layout.order();
  place_factors(layout, first_node, first_column);
  return layout;
}

}  // namespace lmmcore
