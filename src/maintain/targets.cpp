#include "maintain/targets.hpp"

namespace cachematic::maintain {

Target& Targets::find_or_add(std::string_view key) {
  Target* found = targets_.find(key);
  return found != nullptr ? *found : targets_.add(std::make_unique<Target>(key));
}

Target& Targets::acquire(std::string_view key, Maintained& holder) {
  Target& target = find_or_add(key);
  target.holders[&holder]++;
  return target;
}

void Targets::release(Target& target, Maintained& holder) {
  if (const auto links = target.holders.find(&holder); --links->second == 0) target.holders.erase(links);
  if (target.holders.empty()) targets_.erase(target);
}

bool Targets::set(Target& target, std::optional<std::string_view> tuple, std::uint64_t commit) {
  const std::string_view bytes = tuple.value_or("");
  if (target.known == tuple.has_value() && target.bytes() == bytes) return false;
  target.tuple = core::Vector<char>(bytes.begin(), bytes.end());
  target.known = tuple.has_value();
  target.json.clear();
  target.version++;
  target.commit = commit;
  return true;
}

void Targets::load(std::string_view links, std::string_view rows) {
  for (protocol::Reader in(links); !in.done();) {
    if (const auto key = program_.target_key(aligned(in.bytes()))) set(find_or_add(*key), "", 0);
  }
  for (protocol::Reader in(rows); !in.done();) {
    const std::string_view row = aligned(in.bytes());
    set(find_or_add(program_.key_of(1, row)), row, 0);
  }
}

void Targets::adopt(const Targets& loaded) {
  for (const auto& source : loaded.targets_) {
    Target* target = source->known ? targets_.find(source->key) : nullptr;
    if (target != nullptr && !target->known) set(*target, source->bytes(), source->commit);
  }
}

std::array<const Target*, 2> Targets::apply(const invalidator::Change& change, const ChangedKeys& keys,
                                            std::uint64_t commit) {
  const bool in_place = keys.before == keys.after;
  Target* left = keys.before && !in_place ? targets_.find(*keys.before) : nullptr;
  Target* written = keys.after ? targets_.find(*keys.after) : nullptr;
  if (left != nullptr && !set(*left, "", commit)) left = nullptr;
  if (written == nullptr) return {left, nullptr};
  TupleTableSlot* row = program_.project(1, change.new_row, in_place ? written->bytes() : "");
  std::optional<std::string_view> tuple;
  if (row != nullptr) tuple = flatten(row);
  // One that is too large is left to the fetch, which fails, and to the load after that.
  if (tuple && tuple->size() > kGrowth * kMaxHeldBytes) tuple.reset();
  return {left, set(*written, tuple, commit) ? written : nullptr};
}

}  // namespace cachematic::maintain
