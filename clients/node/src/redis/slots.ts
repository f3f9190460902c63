/** Hash slots, and the heartbeat that each slot of a cluster has. */
const SLOTS = 16384;

const CRC_TABLE = Uint16Array.from({ length: 256 }, (_, byte) => {
  let crc = byte << 8;
  for (let bit = 0; bit < 8; bit++) crc = (crc << 1) ^ (crc & 0x8000 ? 0x1021 : 0);
  return crc;
});

export function slotOf(name: string): number {
  const open = name.indexOf('{');
  const close = open < 0 ? -1 : name.indexOf('}', open);
  let crc = 0;
  for (const byte of Buffer.from(close > open + 1 ? name.slice(open + 1, close) : name)) {
    crc = ((crc << 8) & 0xffff) ^ (CRC_TABLE[(crc >> 8) ^ byte] ?? 0);
  }
  return crc % SLOTS;
}

/** Finds, for a slot, the first of the names `N:\0hb:{0}`, `N:\0hb:{1}` and so on that lies in it. */
export class Heartbeats {
  private readonly tags = new Int32Array(SLOTS).fill(-1);
  private tried = 0;

  constructor(readonly namespace: string) {}

  /** `slot` must be that of a name in the namespace. */
  in(slot: number): string {
    for (; this.tags[slot] === -1; this.tried++) {
      const reached = slotOf(this.name(this.tried));
      if (this.tags[reached] === -1) this.tags[reached] = this.tried;
    }
    return this.name(this.tags[slot] ?? 0);
  }

  private name(tag: number): string {
    return `${this.namespace}:\0hb:{${tag}}`;
  }
}
