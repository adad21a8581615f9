export type Jose = typeof import('./jose-parts.js');

let loading: Promise<Jose> | undefined;

/** jose is loaded when `jwtAuth` is first set up, so that an app without it starts sooner. */
export function loadJose(): Promise<Jose> {
  loading ??= import('./jose-parts.js');
  return loading;
}
