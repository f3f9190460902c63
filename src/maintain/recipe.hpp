// How a maintained query's answer follows from rows of its tables. A checker works it out; the invalidator applies it.
#pragma once

#include "pg/array.hpp"
#include "pg/form.hpp"

namespace cachematic::maintain {

// The SQL script names these by their order.
enum class Method : std::uint8_t { kUnknown, kRerun, kFeature, kCount, kTopK, kLink };

constexpr std::size_t kMaxValueBytes = std::size_t{512} << 10U;
// Past either of these, the invalidator does not hold an entry's rows.
constexpr std::size_t kMaxHeldRows = 1000;
constexpr std::size_t kMaxHeldBytes = std::size_t{512} << 10U;
// Once loaded, it may grow to this many times those, so that one at the edge is not loaded for each change.
constexpr std::size_t kGrowth = 2;

// How many rows past its limit a top-K entry is loaded with.
inline std::int64_t spare_rows(std::int64_t limit) {
  return 5 + limit / 4;
}

// A table of the query. Expressions over it name its columns as Vars of relation 1.
struct Source {
  Oid table;
  uint32 layout;
  List* key;      // of int: the columns that tell rows apart; none if there are no such
  List* columns;  // of Var: those that are held
  Node* filter;   // of a link's target; the first source's is in the template

  // The table's row type, cut short, with the columns that are not held as nulls.
  TupleDesc row_type() const;
};

struct Output {
  enum Kind : int { kColumn, kCount, kSum };
  Kind kind;
  int source;
  const char* name;
  Node* expression;  // null for count(*); numeric for a sum
};

struct Order {
  int source;
  Node* expression;
  SortGroupClause* clause;
};

// What the text of a value depends on, in the types that the invalidator writes.
struct Style {
  const char* time_zone;
  int interval_style, extra_float_digits, bytea_output;
};

struct Recipe {
  Method method;
  pg::Array<Source> sources;  // for a link: the join table, then its target
  AttrNumber link;            // the join table's column that holds the target's key
  pg::Array<Output> outputs;
  pg::Array<Order> orders;
  List* conditions;  // of the first source's template
  Style style;

  char* encode() const;
  static Recipe decode(const char* text);
};

// Appends a column of a key. Integers of all widths come out alike, so that a reference finds its target.
void append_key(pg::Buffer& key, Datum value, Form_pg_attribute column);

}  // namespace cachematic::maintain
