import type { Context } from 'koa';

/**
 * What koa-mount has taken off the front of `ctx.path`.
 *
 * `ctx.mountPath` does not say: it holds only the mount that was entered last, even after the request has left that
 * mount again. So the prefix is found by comparing the path with the one that the client sent.
 */
export function mountPrefix(ctx: Context): string {
  const { mountPath } = ctx;
  if (typeof mountPath !== 'string') return '';
  const { path } = ctx;
  const sent = ctx.originalUrl.replace(/^\w+:\/\/[^/?#]*|[?#].*/gs, '');
  const start = `${sent}/`.indexOf(mountPath.endsWith('/') ? mountPath : `${mountPath}/`);
  // A middleware rewrote the path before the mount, so the URL says nothing of the prefix.
  if (start === -1) return mountPath;
  if (sent.endsWith(path)) return sent.slice(0, -path.length);
  // The request is for the mount's own root, or a middleware within the mount has rewritten its path.
  return sent.slice(0, start) + mountPath;
}
