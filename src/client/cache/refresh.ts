import { Readable } from 'node:stream';
import { isOutage } from '../errors.js';
import { omitHeaders } from '../headers.js';
import { type ClientRequest, type Next, withHeaders } from '../request.js';
import type { ClientResponse, ResponseHeaders } from '../response.js';
import { readUpTo, tap } from '../streams.js';
import type { Stored } from './entry.js';
import type { Fetched, Flight } from './flights.js';
import { birthOf, keepUntil, mayStore } from './freshness.js';
import { type Key, variantOf, wasAltered } from './key.js';
import type { CacheSettings, Policy } from './options.js';
import { type ResponseStore, withinCallTime } from './response-store.js';
import { storableHeaders, updatedHeaders } from './serve.js';

/** What the cache knows of one request. */
export interface Lookup {
  readonly settings: CacheSettings;
  readonly responses: ResponseStore;
  readonly policy: Policy;
  readonly key: Key;
  readonly next: Next;
  /** The stored response that matches it, fresh or not. */
  readonly known: Stored | undefined;
}

/** A stream of no stated length that takes longer is taken to be live, and is handed over as it comes. */
const LIVE_AFTER_MS = 500;
const CONDITIONS = ['if-none-match', 'if-modified-since'];

export function isConditional({ headers }: ClientRequest): boolean {
  return CONDITIONS.some((name) => name in headers);
}

/** The request for the whole response, whatever part of it the caller wanted. */
export function unconditional(request: ClientRequest): ClientRequest {
  return { ...request, headers: omitHeaders(request.headers, (name) => name === 'range' || CONDITIONS.includes(name)) };
}

/** Asks the origin, with the known response's validators, and brings the store up to date with its answer. */
export async function refresh(lookup: Lookup, request: ClientRequest, flight: Flight): Promise<Fetched> {
  const { settings, policy, known } = lookup;
  const validators = validatorsFor(request, known);
  const requestedAt = settings.clock.now();
  const response = await lookup.next(validators === undefined ? request : withHeaders(request, validators));
  const receivedAt = settings.clock.now();
  const { request: sent, statusText } = response.internals;
  const confirmed = response.status === 304 && validators !== undefined ? known : undefined;
  const status = confirmed?.status ?? response.status;
  const headers = confirmed ? updatedHeaders(confirmed.headers, response.headers) : response.headers;

  const timed = {
    status,
    headers: storableHeaders(headers),
    receivedAt,
    bornAt: birthOf(headers, requestedAt, receivedAt),
  };
  const draft = {
    ...timed,
    statusText: confirmed?.statusText ?? statusText,
    variant: variantOf(request, headers),
    keepUntil: keepUntil(policy, timed),
  };
  const ours = !wasAltered(request, sent, policy, headers);
  // An error must not push out the response that is there to cover for it.
  const storable =
    ours &&
    !isPartlyRead(response) &&
    draft.keepUntil > receivedAt &&
    mayStore(policy, request, status, headers) &&
    !(known && isOutage(response.status));
  const body = confirmed?.body ?? (storable ? await wholeBody(response, settings.maxEntryBytes) : undefined);
  const stored = body && { ...draft, body };

  const supersedes =
    known !== undefined &&
    !isOutage(response.status) &&
    (confirmed !== undefined || ![206, 304, 408, 416, 429].includes(status));
  const replace = (added: Stored[]) => {
    const others = (variants: Stored[]) =>
      variants.filter((other) => other.variant !== variantOf(request, other.headers));
    const change = (variants: Stored[]) => (flight.outdated ? undefined : [...added, ...others(variants)]);
    return withinCallTime(lookup.responses.revise(lookup.key, request.call.client, change), request, undefined);
  };
  if (storable && stored) await replace([stored]);
  else if (ours && supersedes) await replace([]);

  const internals = response.internals;
  if (storable && !stored && internals.content instanceof Readable) {
    internals.content = tap(internals.content, settings.maxEntryBytes, (whole) => replace([{ ...draft, body: whole }]));
    return { response, stored, sharable: false, tapped: true };
  }
  if (confirmed !== undefined) return { response, stored, revalidated: true, sharable: storable };
  // Calls that waited together fail together, or each would try the ailing origin again.
  const failure = !stored && ours && isOutage(status) ? await wholeBody(response, settings.maxEntryBytes) : undefined;
  return { response, stored: failure ? { ...draft, body: failure } : stored, sharable: true };
}

/** A hook has taken the start of the stream, so what is left is not the body. */
function isPartlyRead(response: ClientResponse): boolean {
  const { content } = response.internals;
  return content instanceof Readable && content.readableDidRead;
}

function validatorsFor(request: ClientRequest, known: Stored | undefined): Record<string, string> | undefined {
  // On other methods the same headers are preconditions, and would get a 412.
  if (known === undefined || isConditional(request) || (request.method !== 'GET' && request.method !== 'HEAD'))
    return undefined;
  const { etag, 'last-modified': modified }: ResponseHeaders = known.headers;
  if (etag === undefined && modified === undefined) return undefined;
  return {
    ...(etag !== undefined && { 'if-none-match': etag }),
    ...(modified !== undefined && { 'if-modified-since': modified }),
  };
}

/**
 * Reads a streamed body into the response. One that is too large or live is left as it was, and one that is cut off
 * throws.
 */
async function wholeBody(response: ClientResponse, maxBytes: number): Promise<Buffer | undefined> {
  const internals = response.internals;
  const { content } = internals;
  if (!(content instanceof Readable)) return content.length > maxBytes ? undefined : content;
  if (Number(response.headers['content-length']) > maxBytes) return undefined;
  const { bytes, whole } = await readUpTo(
    content,
    maxBytes,
    'content-length' in response.headers ? Infinity : LIVE_AFTER_MS,
  );
  if (whole) internals.content = bytes;
  else content.unshift(bytes);
  return whole ? bytes : undefined;
}
