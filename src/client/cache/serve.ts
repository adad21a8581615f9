import { parseHttpDate } from '../../core/http-date.js';
import { omitHeaders } from '../request/headers.js';
import type { ClientRequest } from '../request/request.js';
import { ClientResponse, type ResponseHeaders } from '../response/response.js';
import { namesIn, parseDirectives } from './directives.js';
import type { Stored } from './entry.js';

/** About one connection or one proxy (RFC 9111, section 3.1), or a secret. */
const NOT_STORED = /^(?:connection|keep-alive|te|trailer|transfer-encoding|upgrade|proxy-.*|set-cookie2?|x-cache)$/;
/** They describe the stored bytes, which a 304 does not replace (section 3.2). */
const NOT_UPDATED = /^(?:content-(?:length|encoding|range|md5|digest)|etag)$/;

export function storableHeaders(headers: ResponseHeaders): ResponseHeaders {
  const listed = [
    ...namesIn(headers.connection),
    ...namesIn(parseDirectives(headers['cache-control']).get('no-cache')),
  ];
  return omitHeaders(headers, (name) => NOT_STORED.test(name) || listed.includes(name)) as ResponseHeaders;
}

export function updatedHeaders(stored: ResponseHeaders, notModified: ResponseHeaders): ResponseHeaders {
  const { age: _age, date: _date, ...kept } = stored;
  return {
    ...kept,
    ...omitHeaders(notModified, (name) => NOT_UPDATED.test(name) && (name !== 'etag' || name in stored)),
  } as ResponseHeaders;
}

/** One caller's own copy of a stored response, or of the part of it that the request asks for. */
export function serve(stored: Stored, request: ClientRequest, now: number): ClientResponse {
  const headers = { ...stored.headers } as ResponseHeaders;
  headers.age = String(Math.floor(Math.max(0, now - stored.bornAt) / 1000));
  const respond = (status: number, body: Uint8Array) => {
    const statusText = status === stored.status ? stored.statusText : undefined;
    return new ClientResponse(status, headers, {
      content: Buffer.from(body),
      request,
      statusText,
      limits: request.call.limits,
    });
  };
  if (stored.status !== 200) return respond(stored.status, stored.body);
  if (callerHasIt(request, stored)) return respond(304, new Uint8Array());

  const size = stored.body.length;
  const range = request.method === 'GET' ? parseRange(request.headers.range, size) : undefined;
  if (range === undefined) return respond(200, stored.body);
  const part = stored.body.subarray(range.start, range.end);
  headers['content-length'] = String(part.length);
  headers['content-range'] = part.length === 0 ? `bytes */${size}` : `bytes ${range.start}-${range.end - 1}/${size}`;
  return respond(part.length === 0 ? 416 : 206, part);
}

/** Section 4.3.2. */
function callerHasIt({ headers }: ClientRequest, stored: Stored): boolean {
  const tags = headers['if-none-match'];
  if (tags === undefined) {
    const since = parseHttpDate(headers['if-modified-since']);
    return (
      since !== undefined &&
      (parseHttpDate(stored.headers['last-modified'] ?? stored.headers.date) ?? stored.receivedAt) <= since
    );
  }
  const own = stored.headers.etag?.replace(/^W\//, '');
  return tags.trim() === '*' || (tags.match(/"[^"]*"/g) ?? [tags]).some((tag) => tag === own);
}

/** A single range of bytes. Several, or one that makes no sense, get the whole response, as RFC 9110 allows. */
export function parseRange(header: string | undefined, size: number): { start: number; end: number } | undefined {
  const [, first, last] = (header !== undefined && /^bytes=(\d*)-(\d*)$/i.exec(header.trim())) || [];
  if (!first) return last ? { start: Math.max(0, size - Number(last)), end: size } : undefined;
  if (last && Number(last) < Number(first)) return undefined;
  return { start: Number(first), end: last ? Math.min(Number(last) + 1, size) : size };
}
