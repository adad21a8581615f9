import { PathError } from '../../core/errors.js';

export function unknownPath(): PathError {
  return new PathError('path_not_found', 'This API has no such path.');
}

export function wrongMethod(allowed: readonly string[]): PathError {
  const list = allowed.join(', ');
  return new PathError('method_not_allowed', `This path takes only ${list}.`, { Allow: list });
}
