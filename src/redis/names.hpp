// The names that Cachematic uses in Redis, and the messages on its channel.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace cachematic::redis {

constexpr std::size_t kSlots = 16384;

// The Redis Cluster hash slot of a key.
std::uint16_t slot_of(std::string_view key);

class Names {
 public:
  Names(std::string name_space, bool cluster);

  const std::string& heartbeat() const { return name_space_; }
  const std::string& channel() const { return name_space_; }
  std::string entry(std::string_view key) const;
  std::string pattern() const;  // Matches N:* and nothing else.

  // The keys of fencing. In a cluster they share the heartbeat's slot, so that one script can reach all four.
  const std::string& lease() const { return lease_; }
  const std::string& rival() const { return rival_; }
  const std::string& elder() const { return elder_; }
  bool survives_flush(std::string_view name) const { return name == lease_ || name == rival_ || name == elder_; }

  // A cluster has one more heartbeat for each slot that an entry can fall in. Neighbours are in unrelated slots.
  std::size_t slot_heartbeats() const { return tags_.size(); }
  std::string slot_heartbeat(std::size_t index) const { return tagged("hb", tags_[index]); }

 private:
  std::string reserved(std::string_view word) const;
  std::string tagged(std::string_view word, std::uint32_t tag) const;
  std::string beside_heartbeat(std::string_view word) const;

  std::string name_space_, lease_, rival_, elder_;
  std::vector<std::uint32_t> tags_;
};

std::string heartbeat_message(std::uint64_t seq);
std::string flush_message(std::uint64_t seq);
std::string drop_message(std::uint64_t seq, std::span<const std::string_view> keys);

}  // namespace cachematic::redis
