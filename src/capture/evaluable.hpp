// Which expressions, orders and hashes the invalidator may evaluate on a decoded row.
#pragma once

#include "pg/nodes.hpp"

namespace cachematic::capture {

struct Hasher {
  Oid function;
  Oid collation;
};

bool evaluable_type(Oid type);
// The node itself, given the values of its children.
bool evaluable_node(Node* node);
// The whole expression, which must have no parameters.
bool evaluable(Node* expression);
bool evaluable_order(Oid order);
// AT TIME ZONE is declared immutable, but looks its zone up among the process's timezone_abbreviations.
bool names_a_zone(Node* expression);
// The hash functions for the left and right of a strict equality, if the invalidator may call them.
std::optional<std::array<Hasher, 2>> hashers_of(Oid equality, Oid left_type, Oid right_type, Oid collation);

}  // namespace cachematic::capture
