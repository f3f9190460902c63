/** Turns the arguments of a cached function into a key and a call. */
import type { Pool, PoolClient } from 'pg';
import type { Call } from './call';
import { abridge, checkKey, KeyError, keyPart } from './keys';
import type { CachedOptions, Policy } from './options';
import { connectionOf } from './postgres/hooks';

export type AnyFunction = (this: unknown, ...args: unknown[]) => unknown;

export class Definition {
  private readonly suffix: string;

  /** @param isMethod `this` is an input. A plain function does not get one, so it cannot read from it. */
  constructor(
    private readonly pool: Pool,
    private readonly fn: AnyFunction,
    private readonly policy: Policy,
    private readonly options: CachedOptions<unknown[], unknown>,
    private readonly isMethod: boolean,
  ) {
    const { version } = options;
    this.suffix = version === undefined ? '' : `:v=${keyPart(policy.name, 'version', version)}`;
  }

  key(self: unknown, args: unknown[]): string {
    const { key, vary } = this.options;
    const { name } = this.policy;
    const base = key ? checkKey(key.apply(self, args)) : `${name}:${abridge(this.inputs(self, args))}`;
    if (!vary) return checkKey(base + this.suffix);
    return checkKey(`${base}${this.suffix}:by=${abridge(keyPart(name, 'what vary() gave', vary.apply(self, args)))}`);
  }

  call(self: unknown, args: unknown[]): Call {
    let client: PoolClient | undefined;
    for (const arg of args) client ??= connectionOf(arg, this.pool);
    const key = this.key(self, args);
    return {
      key,
      client,
      policy: this.policy,
      compute: () => this.fn.apply(self, args),
      matchesKey: () => this.matches(key, self, args),
    };
  }

  private matches(key: string, self: unknown, args: unknown[]): boolean {
    try {
      return this.key(self, args) === key;
    } catch (error) {
      if (error instanceof KeyError) return false;
      throw error;
    }
  }

  private inputs(self: unknown, args: unknown[]): string {
    const { name } = this.policy;
    // The `this` of a static method is its class.
    let text = this.isMethod ? `${keyPart(name, 'this', typeof self === 'function' ? self.name : self)};` : '';
    for (let i = 0; i < args.length; i++) {
      const arg = args[i];
      // The pool and its connections all stand for the one database.
      text += (i > 0 ? ',' : '') + (arg === this.pool || connectionOf(arg, this.pool) ? 'db' : keyPart(name, i, arg));
    }
    return text;
  }
}
