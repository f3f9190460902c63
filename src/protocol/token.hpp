// A token stands for a catalog object or a name. An entry carries the tokens of all that its statements relied on,
// and falls when a notice names one. Tokens are hashes: a collision costs a needless drop and nothing else.
#pragma once

#include <cstdint>
#include <string_view>

#include "protocol/hash.hpp"

namespace cachematic::protocol {

using Token = std::uint32_t;

enum class Object : std::uint8_t {
  kRelation = 1,
  kStorage,  // where a table's rows lie, for readers of ctid and xmin
  kFunction,
  kType,
  kRole,
  kSchema,  // by name, as a search path may list one that does not exist yet
  kRelationName,
  kFunctionName,
};

// For entries that rely on more than we could list.
constexpr Token kAnyDdl = 1;
constexpr Token kAnyTypeChange = 2;
constexpr Token kAnyNewFunction = 3;

inline Token token(Object kind, std::uint32_t id) {
  return static_cast<Token>(hash(id, static_cast<std::uint64_t>(kind)));
}

inline Token schema_token(std::string_view schema) {
  return static_cast<Token>(hash(schema, static_cast<std::uint64_t>(Object::kSchema)));
}

// Relations and types share kRelationName, as every table is a type too.
inline Token name_token(Object kind, Token schema, std::string_view name) {
  return static_cast<Token>(hash(name, (std::uint64_t{schema} << 8U) | static_cast<std::uint64_t>(kind)));
}

}  // namespace cachematic::protocol
