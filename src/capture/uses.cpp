#include "capture/uses.hpp"

extern "C" {
#include <mb/pg_wchar.h>
#include <pg_query.h>
}

namespace cachematic::capture {

namespace {

constexpr std::size_t kMaxUses = 64;
// libpg_query recurses with no check of the stack, and a text of this size cannot nest deeply enough to overflow it.
constexpr std::size_t kMaxParsedBytes = 8192;
constexpr int kMaxShownBytes = 1024;
constexpr std::string_view kTooLong = "/* longer than 8 kB */";
constexpr std::string_view kUnparsed = "/* not a whole statement */";

// A PL/pgSQL expression is a SELECT without that word, and an assignment has one after its target.
template <class Parse>
bool parse_any_way(std::string_view text, Parse parse) {
  if (text.size() > kMaxParsedBytes) return false;
  if (parse(text.data()) || parse(psprintf("SELECT %s", text.data()))) return true;
  const std::size_t sign = text.find(":=");
  return sign != std::string_view::npos && parse(psprintf("SELECT %s", text.data() + sign + 2));
}

// A hash that is the same for texts that differ only in their whole numbers and plain strings, as those of a driver
// that fills in its own parameters do. From the first quote that is harder to read, all of the text counts.
uint64 hash_without_constants(std::string_view text) {
  const auto is_digit = [](char c) { return c >= '0' && c <= '9'; };
  uint64 hash = 0;
  std::size_t kept = 0;
  for (std::size_t at = 0; at < text.size();) {
    const char c = text[at];
    const char before = at > 0 ? text[at - 1] : ' ';
    const bool stands_alone = std::string_view(" \n(,=<>").find(before) != std::string_view::npos;
    std::size_t end = at + 1;
    if (c == '\'' || c == '"') {
      end = text.find(c, end);
      if (end == std::string_view::npos || text.substr(at, end++ - at).find('\\') != std::string_view::npos) break;
    } else if (is_digit(c)) {
      while (end < text.size() && is_digit(text[end])) end++;
    } else if ((c == '$' && (end == text.size() || !is_digit(text[end]))) || (c == '-' && before == '-') ||
               (c == '*' && before == '/')) {
      break;
    }
    if (stands_alone && (c == '\'' || is_digit(c))) {
      hash = protocol::hash(text.substr(kept, at - kept), hash);
      kept = end;
    }
    at = end;
  }
  return protocol::hash(text.substr(kept), hash);
}

uint64 fingerprint_of(std::string_view text) {
  // Parsing costs as much as a small query.
  static std::array<std::array<uint64, 2>, 256> known;
  if (text.size() > kMaxParsedBytes) return 1;
  const uint64 hash = hash_without_constants(text);
  auto& [known_hash, fingerprint] = known[hash % known.size()];
  if (known_hash == hash) return fingerprint;
  uint64 found = 2;
  text = pg::copy(CurrentMemoryContext, text);
  parse_any_way(text, [&](const char* sql) {
    const PgQueryFingerprintResult result = pg_query_fingerprint(sql);
    const bool parsed = result.error == nullptr;
    if (parsed) found = result.fingerprint;
    pg_query_free_fingerprint_result(result);
    return parsed;
  });
  known_hash = hash;
  return fingerprint = found;
}

std::string_view normalized(std::string_view text, std::span<char> space) {
  std::string_view found = text == kTooLong ? kTooLong : kUnparsed;
  parse_any_way(text, [&](const char* sql) {
    const PgQueryNormalizeResult result = pg_query_normalize(sql);
    const bool parsed = result.error == nullptr && text != kTooLong;
    if (parsed) {
      const char* start = result.normalized_query + strspn(result.normalized_query, " \t\r\n");
      const int size = pg_mbcliplen(start, static_cast<int>(strlen(start)), static_cast<int>(space.size()));
      found = {space.data(), std::copy_n(start, size, space.data())};
    }
    pg_query_free_normalize_result(result);
    return parsed;
  });
  return found;
}

}  // namespace

std::string_view text_of(const QueryDesc* query) {
  const PlannedStmt* plan = query->plannedstmt;
  const std::string_view text = query->sourceText != nullptr ? query->sourceText : "";
  if (plan->stmt_location > static_cast<int>(text.size())) return {};
  return text.substr(std::max(plan->stmt_location, 0), plan->stmt_len > 0 ? plan->stmt_len : std::string_view::npos);
}

void Uses::open(MemoryContext memory) {
  memory_ = memory;
  uses_ = pg::Array<Use>(memory);
}

uint16 Uses::add_call(const QueryDesc* query) {
  const std::string_view text = text_of(query);
  const uint64 fingerprint = fingerprint_of(text);
  Use* use = std::ranges::find(uses_, fingerprint, [](const Use& at) { return at.counts.fingerprint; });
  if (use == uses_.end()) {
    if (uses_.size() == kMaxUses) return 0;
    use = &uses_.push({{fingerprint, 0, 0}, text.size() > kMaxParsedBytes ? kTooLong : pg::copy(memory_, text)});
  }
  use->counts.calls++;
  return use - uses_.begin() + 1;
}

void Uses::add_time(uint16 use, protocol::Instant duration) {
  if (use != 0) uses_[use - 1].counts.duration += duration;
}

void Uses::write(pg::Buffer& out, pg::Channel* channel) const {
  MemoryContext caller = MemoryContextSwitchTo(memory_);
  pg::Buffer all;
  std::array<char, kMaxShownBytes> space;
  for (const Use& use : uses_) {
    const bool known = channel == nullptr || channel->known(use.counts.fingerprint) == use.counts.fingerprint;
    protocol::put(all, use.counts);
    protocol::put_bytes(all, known ? "" : normalized(use.text, space));
  }
  MemoryContextSwitchTo(caller);
  protocol::put_bytes(out, all.bytes());
}

}  // namespace cachematic::capture
