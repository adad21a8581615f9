import { Readable } from 'node:stream';
import { ResponseTooLargeError } from '../errors.js';
import type { ClientRequest } from '../request/request.js';
import type { ClientResponse } from '../response/response.js';

const NO_BODY = new Set([204, 205, 304]);

/** Turns the client's response into a real `Response`. */
export function toResponse(response: ClientResponse, method: string, asked: URL, maxBytes: number): Response {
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
  return withFields(made, { status, ok, url, type: 'basic', redirected: url !== wanted });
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
