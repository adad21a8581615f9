import type { OutgoingHttpHeaders } from 'node:http';
import { decompress, parseCodings } from '../../codec/content-coding.js';
import type { Reply } from '../binding.js';

export interface Answer {
  readonly status: number;
  readonly headers: OutgoingHttpHeaders;
  /** `undefined` if it was too large, or did not come whole. */
  readonly body: Buffer | undefined;
  readonly form?: Reply['form'];
}

/** They are about one connection, one moment or one browser, and not about the result. */
const NOT_REPLAYED =
  /^(?:set-cookie2?|connection|keep-alive|transfer-encoding|trailer|content-length|date|(?:x-)?ratelimit.*)$/;

/**
 * The stored form of an answer: version 1 is JSON with the body in base64. It is empty for one that cannot be replayed.
 * `earlier` are the headers from before the handler, which their own middlewares will set again.
 */
export async function encodeAnswer(
  { status, headers: all, body: sent, form }: Answer,
  earlier: OutgoingHttpHeaders,
  maxBytes: number,
): Promise<string> {
  const own = Object.entries(all).filter(
    ([name, value]) => !NOT_REPLAYED.test(name) && `${value}` !== `${earlier[name]}`,
  );
  const headers = Object.fromEntries(own.map(([name, value]) => [name, Array.isArray(value) ? value : `${value}`]));
  let body = sent;
  // The repeat may not accept the coding that the first request did.
  const codings = parseCodings(headers['content-encoding']?.toString());
  if (sent?.length && codings?.length) {
    body = await decompress(sent, codings, maxBytes).catch(() => undefined);
    delete headers['content-encoding'];
  }
  return body === undefined || body.length > maxBytes
    ? ''
    : JSON.stringify({ version: 1, status, headers, body: body.toString('base64'), form });
}

/** It gives `undefined` for an answer that was not kept, or that a later release has written in a form of its own. */
export function decodeAnswer(text: string): Reply | undefined {
  const { version, status, headers, body, form } = JSON.parse(text || '{}');
  return version === 1
    ? { status, headers: { ...headers, 'Idempotent-Replayed': 'true' }, body: Buffer.from(body, 'base64'), form }
    : undefined;
}
