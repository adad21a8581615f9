import { Readable } from 'node:stream';
import { noop } from '../core/async.js';
import { CircuitOpenError, LimitError } from '../core/errors.js';
import { ResponseTooLargeError } from './errors.js';
import { isFormData } from './form-data.js';
import type { CallOptions } from './options.js';
import type { CacheMode, ClientRequest } from './request.js';
import type { ClientResponse } from './response.js';

/** Node's own `RequestInit` lacks `cache`, though its `Request` takes it. */
export type FetchInit = RequestInit & { cache?: CacheMode | undefined };

export type Fetch = (input: string | URL | Request, init?: FetchInit) => Promise<Response>;

type Send = (method: string, url: URL, options: CallOptions) => Promise<ClientResponse>;

const NO_BODY = new Set([204, 205, 304]);

/** A `fetch` over the client's layers. `Request` reads the arguments, so they mean what they mean to fetch. */
export function createFetch(resolve: (path: string | URL) => URL, send: Send, maxBytes: number): Fetch {
  return async (input, init) => {
    const given = typeof input === 'object' && 'url' in input ? input : undefined;
    const { signal = given?.signal, cache = given?.cache as CacheMode | undefined, ...rest } = init ?? {};
    const url = resolve(given?.url ?? (input as string | URL));
    // `Request` would read a stream whole, and would send another library's form as "[object FormData]".
    const encodedByUs = Symbol.asyncIterator in Object(rest.body) || isFormData(rest.body);
    // The signal is kept from `Request`, which would leave a listener on it until it is collected.
    const request = new Request(given ?? url, { ...rest, ...(encodedByUs && { body: undefined }), signal: null });
    const bytes = encodedByUs || request.body === null ? undefined : request.arrayBuffer();
    // The call may end before it asks for them.
    bytes?.catch(noop);
    const body = (encodedByUs ? rest.body : bytes) as CallOptions['body'];
    const { method, headers, redirect } = request;
    const options = {
      headers,
      body,
      cache,
      redirect,
      signal: signal ?? undefined,
      stream: true,
      throwHttpErrors: false,
    };
    return toResponse(await send(method.toUpperCase(), url, options).catch(lastResponse), method, url, maxBytes);
  };
}

/** When a retry is refused, the answer before it is what a caller of fetch knows how to read. */
function lastResponse(error: unknown): ClientResponse {
  const { response } =
    error instanceof CircuitOpenError || error instanceof LimitError ? (error as CircuitOpenError) : {};
  if (response === undefined) throw error;
  return response;
}

function toResponse(response: ClientResponse, method: string, asked: URL, maxBytes: number): Response {
  const { content, request, statusText = '' } = response.internals;
  const { status, ok } = response;
  const empty = method === 'HEAD' || NO_BODY.has(status);
  if (empty) response.discard();
  const body = empty
    ? null
    : content instanceof Readable
      ? toWebStream(content, request as ClientRequest, maxBytes)
      : content;
  const headers = Object.entries(response.headers).flatMap(([name, values]) =>
    [values ?? []].flat().map((value) => [name, value]),
  );
  // A Response cannot be made with a status past 599, a URL, or a reason phrase outside Latin-1, though fetch
  // can return them.
  const made = new Response(body, {
    status: Math.min(status, 599),
    statusText: statusText.replace(/[^\t\x20-\x7e]/g, ''),
    headers,
  });
  const [url, wanted] = [response.url || asked.href, asked.href].map((href) => href.replace(/#.*/, ''));
  return withFields(made, { status, ok, url, redirected: url !== wanted });
}

function withFields(response: Response, fields: Partial<Response>): Response {
  const clone = () => withFields(Response.prototype.clone.call(response), fields);
  for (const [name, value] of Object.entries({ ...fields, clone }))
    Object.defineProperty(response, name, { value, configurable: true });
  return response;
}

// Node 20's Readable.toWeb can throw from an event handler after a cancel, which ends the process.
function toWebStream(source: Readable, request: ClientRequest, maxBytes: number): ReadableStream<Uint8Array> {
  const chunks = source[Symbol.asyncIterator]();
  let size = 0;
  return new ReadableStream(
    {
      async pull(controller) {
        const { done, value } = await chunks.next();
        if (done) return controller.close();
        size += value.length;
        if (size <= maxBytes) return controller.enqueue(value);
        source.destroy();
        throw new ResponseTooLargeError(request, maxBytes);
      },
      cancel: () => void source.destroy(),
    },
    { highWaterMark: 0 },
  );
}
