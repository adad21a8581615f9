import type { IncomingMessage, ServerResponse } from 'node:http';
import { upgradeResponse } from '../server/upgrades/response.js';

type Request = IncomingMessage & { originalUrl?: string; baseUrl?: string };

/** Whether a host such as Connect or socket.io has passed Node's own request, with none of Express's fields. */
export function isBare(req: Request): boolean {
  return req.baseUrl === undefined;
}

/** For an upgrade, socket.io passes a stand-in that cannot send an answer. */
export function realResponse(req: IncomingMessage, given: ServerResponse): ServerResponse {
  return given.getHeaderNames === undefined && req.headers.upgrade ? upgradeResponse(req) : given;
}

export function pathOf(target = '/'): string {
  return /^(?:https?:\/\/[^/?#]*)?([^?#]*)/i.exec(target)?.[1] || '/';
}

/** Connect cuts a mount's path off `url`. */
export function bareMount({ originalUrl, url }: Request): string {
  const [whole, rest] = [pathOf(originalUrl ?? url), pathOf(url)];
  return whole.endsWith(rest) ? whole.slice(0, whole.length - rest.length) : rest === '/' ? whole : '';
}
