import type { Call } from './call';
import type { AnyFunction, Definition } from './definition';
import { className } from './json';

/** Decorates an async method, with standard decorators or with `experimentalDecorators`. */
export interface CachedMethodDecorator {
  <Method extends (...args: never[]) => Promise<unknown>>(method: Method, context: { kind: 'method' }): Method;
  (target: object, name: string | symbol, descriptor: PropertyDescriptor): PropertyDescriptor;
}

/** The class that defines the method, so that an override and its `super` have different names. */
function ownerName(self: unknown, name: string, method: AnyFunction): string {
  let owner = Object(self) as object;
  for (let next: unknown = owner; next; next = Object.getPrototypeOf(next)) {
    if (Object.getOwnPropertyDescriptor(next, name)?.value === method) owner = next;
  }
  return typeof owner === 'function' ? owner.name : className(owner);
}

export function methodDecorator(
  define: (method: AnyFunction, name: string) => Definition,
  get: (call: Call) => Promise<unknown>,
): CachedMethodDecorator {
  const wrap = (method: unknown, name: string): AnyFunction => {
    if (typeof method !== 'function') throw new TypeError(`${name} is not a method, so it cannot be cached`);
    let definition: Definition | undefined;
    return async function cached(...args) {
      // A standard decorator is not told its class, so that is found at the first call.
      definition ??= define(method as AnyFunction, `${ownerName(this, name, cached)}.${name}`);
      return get(definition.call(this, args));
    };
  };
  return ((target: unknown, context: unknown, descriptor?: PropertyDescriptor) => {
    if (descriptor) return { ...descriptor, value: wrap(descriptor.value, String(context)) };
    const { kind, name } = context as { kind?: string; name?: string | symbol };
    return wrap(kind === 'method' ? target : undefined, String(name ?? context));
  }) as CachedMethodDecorator;
}
