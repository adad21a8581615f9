import { HookError } from './errors.js';
import type { ClientRequest } from './request/request.js';

/** Runs the user's code, so that what it throws cannot be taken for the downstream's failure. */
export async function runHook<T>(request: ClientRequest, name: string, hook: () => T): Promise<Awaited<T>> {
  try {
    return await request.lifetime.race(Promise.resolve(hook()));
  } catch (cause) {
    request.lifetime.throwIfAborted();
    throw new HookError(request, name, cause);
  }
}
