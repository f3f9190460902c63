#include "core/graph.hpp"

#include <algorithm>
#include <iterator>

namespace cachematic::core {

namespace {

constexpr std::uint32_t kNone = UINT32_MAX;

Extras& extras_of(Entry& entry) {
  if (entry.extras == nullptr) entry.extras = new Extras;
  return *entry.extras;
}

void destroy(Entry* entry) {
  delete entry->extras;
  deallocate(entry);
}

bool intersect(std::span<const Token> a, std::span<const Token> b) {
  if (a.size() > b.size()) std::swap(a, b);
  return std::ranges::any_of(a, [&](Token token) { return std::ranges::binary_search(b, token); });
}

}  // namespace

Graph::~Graph() {
  for (Entry* entry : slots_) {
    if (entry != nullptr) destroy(entry);
  }
  for (Footprint* footprint : footprints_) delete footprint;
}

Entry* Graph::find(std::string_view key) const {
  const auto& part = by_key_[part_of(key)];
  const auto found = part.find(key);
  return found == part.end() ? nullptr : *found;
}

Entry& Graph::add(std::string_view key, double weight) {
  if (free_slots_.empty()) {
    free_slots_.push_back(slots_.size());
    slots_.push_back(nullptr);
  }
  auto* entry = new (allocate(sizeof(Entry) + key.size())) Entry{};
  entry->slot = free_slots_.back();
  entry->key_size = key.size();
  std::ranges::copy(key, reinterpret_cast<char*>(entry + 1));
  free_slots_.pop_back();
  slots_[entry->slot] = entry;
  by_key_[part_of(key)].insert(entry);
  ranking_.weigh(entry->slot, weight);
  return *entry;
}

void Graph::rely_on(Entry& entry, std::span<const Token> tokens) {
  Vector<Token> merged;
  if (entry.footprint != nullptr) {
    if (std::ranges::includes(entry.footprint->tokens, tokens)) return;
    std::ranges::set_union(entry.footprint->tokens, tokens, std::back_inserter(merged));
    tokens = merged;
    leave_footprint(entry);
  }
  auto found = footprints_.find(tokens);
  if (found == footprints_.end())
    found = footprints_.insert(new Footprint{{}, {tokens.begin(), tokens.end()}, kNone}).first;
  entry.footprint = *found;
  entry.previous = kNone;
  entry.next = std::exchange(entry.footprint->first, entry.slot);
  if (entry.next != kNone) slots_[entry.next]->previous = entry.slot;
}

void Graph::leave_footprint(Entry& entry) {
  Footprint* footprint = std::exchange(entry.footprint, nullptr);
  if (footprint == nullptr) return;
  (entry.previous == kNone ? footprint->first : slots_[entry.previous]->next) = entry.next;
  if (entry.next != kNone) slots_[entry.next]->previous = entry.previous;
  if (footprint->first != kNone) return;
  footprints_.erase(footprint);
  delete footprint;
}

void Graph::nest(Entry& outer, Entry& inner) {
  if (&outer == &inner) return;
  extras_of(outer).inners.insert(&inner);
  extras_of(inner).outers.insert(&outer);
}

void Graph::expire_by(Entry& entry, std::int64_t time) {
  if (time >= (entry.extras == nullptr ? INT64_MAX : entry.extras->expires)) return;
  expiries_.erase({std::exchange(extras_of(entry).expires, time), &entry});
  expiries_.emplace(time, &entry);
}

Vector<Entry*> Graph::relying_on(std::span<const Token> tokens) const {
  Vector<Entry*> entries;
  for (const Footprint* footprint : footprints_) {
    if (!intersect(footprint->tokens, tokens)) continue;
    for (std::uint32_t slot = footprint->first; slot != kNone; slot = slots_[slot]->next)
      entries.push_back(slots_[slot]);
  }
  return entries;
}

bool Graph::doom(Entry& entry) {
  if (entry.doomed) return false;
  doomed_.push_back(&entry);
  entry.doomed = true;
  return true;
}

void Graph::remove(Entry& entry) {
  if (Extras* extras = entry.extras) {
    for (Entry* inner : extras->inners) inner->extras->outers.erase(&entry);
    for (Entry* outer : extras->outers) outer->extras->inners.erase(&entry);
    expiries_.erase({extras->expires, &entry});
  }
  leave_footprint(entry);
  ranking_.remove(entry.slot);
  by_key_[part_of(entry.key())].erase(&entry);
  slots_[entry.slot] = nullptr;
  free_slots_.push_back(entry.slot);
  destroy(&entry);
}

}  // namespace cachematic::core
