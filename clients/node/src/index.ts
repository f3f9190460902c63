export { Cachematic } from './cachematic';
export type { CachedFunction, MaintainedFamily, ScopeResult } from './cachematic';
export { KeyError } from './keys';
export type { Keyed } from './keys';
export type { MaintainedArg } from './maintained';
export type { CachedMethodDecorator } from './methods';
export type {
  CachedOptions,
  CachematicOptions,
  EntryOptions,
  MaintainedOptions,
  Mode,
  Outcome,
  ScopeOptions,
} from './options';
