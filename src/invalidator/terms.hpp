// The hashes under which a value is indexed. If a row passes a test, its terms include one of those that the read was
// posted under. All of these may raise an ERROR.
#pragma once

#include "pg/array.hpp"

namespace cachematic::invalidator::terms {

using Terms = pg::Array<uint32>;

constexpr uint32 kNull = 0x4E554C4C;

// Substrings. A term's top bits say which of these lengths it has.
constexpr std::array<std::size_t, 5> kGramLengths{1, 2, 3, 5, 8};
inline std::size_t gram_class(uint32 term) {
  return term >> 29U;
}
void add_grams(Terms& terms, std::string_view text, std::size_t length_class);

// The literal runs of a LIKE pattern, or of the start of a long one. The first is the prefix, and is empty if the
// pattern begins with a wildcard.
pg::Array<std::string_view> like_fragments(std::string_view pattern);

// The elements of an array that are not null.
void add_elements(Terms& terms, Datum array, FmgrInfo* hash, Oid collation);

// Each scalar of a jsonb value, with the keys that lead to it.
void add_json_leaves(Terms& terms, Datum json);
// The strings that the ? operator finds in a jsonb value; and the term for one such string.
void add_json_keys(Terms& terms, Datum json);
uint32 json_key(std::string_view key);

}  // namespace cachematic::invalidator::terms
