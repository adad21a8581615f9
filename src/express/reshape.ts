import type { IncomingMessage, ServerResponse } from 'node:http';

const NEEDED = Number.parseInt(process.versions.node, 10) < 24;
const RESHAPED = Symbol('reshaped');

/**
 * Makes `req` and `res` quick to use, for the pack and for everything after it. Nothing about them changes.
 *
 * Express swaps their prototypes, after which V8 makes a new hidden class for each field that is added, on every
 * request, and none of its caches hit. Deleting a field turns an object into a hash table, and those all share one
 * class. From Node 24 on V8 reuses the classes, and hash tables are the slower choice.
 */
export function reshape(req: IncomingMessage, res: ServerResponse): void {
  if (!NEEDED || RESHAPED in req) return;
  deleteAndRestore(req, 'url');
  deleteAndRestore(res, 'sendDate');
  (req as { [RESHAPED]?: true })[RESHAPED] = true;
}

function deleteAndRestore<T extends object>(object: T, field: keyof T): void {
  const value = object[field];
  if (Object.hasOwn(object, field) && Reflect.deleteProperty(object, field)) object[field] = value;
}
