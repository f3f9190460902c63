#include "protocol/hash.hpp"
// The server's headers go last.
#include "invalidator/terms.hpp"

extern "C" {
#include <utils/array.h>
#include <utils/jsonb.h>
}

namespace cachematic::invalidator::terms {

namespace {

std::string_view text_of(const JsonbValue& value) {
  return {value.val.string.val, static_cast<std::size_t>(value.val.string.len)};
}

}  // namespace

void add_grams(Terms& terms, std::string_view text, std::size_t length_class) {
  const std::size_t length = kGramLengths.at(length_class);
  for (std::size_t at = 0; at + length <= text.size(); at++) {
    uint64 bytes = 0;
    memcpy(&bytes, text.data() + at, length);
    terms.push(static_cast<uint32>((bytes * 0x9E3779B97F4A7C15ULL) >> 35U | length_class << 29U));
  }
}

// By bytes: in a server's encoding, no byte of a wider character looks like %, _ or a backslash.
pg::Array<std::string_view> like_fragments(std::string_view pattern) {
  constexpr std::size_t kMaxPattern = 1024;
  pattern = pattern.substr(0, kMaxPattern);
  pg::Array<std::string_view> fragments;
  char* start = pg::make<char>(pattern.size() + 1);
  char* end = start;
  for (std::size_t at = 0; at < pattern.size(); at++) {
    if (pattern[at] == '%' || pattern[at] == '_') {
      if (end > start || fragments.empty()) fragments.push({start, end});
      start = end;
    } else if (pattern[at] != '\\' || ++at < pattern.size()) {
      *end++ = pattern[at];
    }
  }
  fragments.push({start, end});
  return fragments;
}

void add_elements(Terms& terms, Datum array, FmgrInfo* hash, Oid collation) {
  ArrayIterator elements = array_create_iterator(DatumGetArrayTypeP(array), 0, nullptr);
  Datum element = 0;
  bool null = false;
  while (array_iterate(elements, &element, &null)) {
    if (!null) terms.push(DatumGetUInt32(FunctionCall1Coll(hash, collation, element)));
  }
}

// Arrays add nothing to a path, since an array contains a bare scalar.
void add_json_leaves(Terms& terms, Datum json) {
  JsonbIterator* iterator = JsonbIteratorInit(&DatumGetJsonbP(json)->root);
  pg::Array<uint32> paths;  // of the objects that are open
  uint32 path = 0;
  JsonbValue value;
  for (JsonbIteratorToken token{}; (token = JsonbIteratorNext(&iterator, &value, false)) != WJB_DONE;) {
    if (token == WJB_BEGIN_OBJECT) {
      paths.push(path);
    } else if (token == WJB_KEY) {
      path = static_cast<uint32>(protocol::hash(text_of(value), paths.back()));
    } else if (token == WJB_END_OBJECT) {
      path = paths.back();
      paths.resize(paths.size() - 1);
    } else if (token == WJB_VALUE || token == WJB_ELEM) {
      JsonbHashScalarValue(&value, &terms.push(path));
    }
  }
}

void add_json_keys(Terms& terms, Datum json) {
  JsonbIterator* iterator = JsonbIteratorInit(&DatumGetJsonbP(json)->root);
  JsonbValue value;
  for (JsonbIteratorToken token{}; (token = JsonbIteratorNext(&iterator, &value, true)) != WJB_DONE;) {
    if (token == WJB_KEY || (token == WJB_ELEM && value.type == jbvString)) terms.push(json_key(text_of(value)));
  }
}

uint32 json_key(std::string_view key) {
  return static_cast<uint32>(protocol::hash(key));
}

}  // namespace cachematic::invalidator::terms
