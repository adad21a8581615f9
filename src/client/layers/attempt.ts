import { steadyClock } from '../../core/clock.js';
import { SetupError } from '../../core/errors.js';
import { type ClientCallInfo, events } from '../../core/events.js';
import { Lifetime } from '../../core/lifetime.js';
import { attachRequest, kindOf, timeoutError } from '../errors.js';
import { type ClientRequest, infoOf, type Layer, type Next, withHeaders } from '../request/request.js';
import { type ClientResponse, whenFinished } from '../response/response.js';

export interface AttemptSettings {
  readonly attemptTimeoutMs: number | undefined;
  /** Set if the time that is left should be sent. */
  readonly deadlineHeader: (() => string | undefined) | undefined;
  readonly requiredHeaders: readonly string[];
}

/** The last layer: counts one try, gives it its own time limit, and tells subscribers of it. */
export function attemptLayer({ attemptTimeoutMs, deadlineHeader, requiredHeaders }: AttemptSettings): Layer {
  const send: Layer = (request, next) => {
    const header = request.foreign ? undefined : deadlineHeader?.();
    const left = header === undefined ? Infinity : Math.max(1, Math.floor(request.lifetime.remainingMs));
    const stamped = left === Infinity ? request : withHeaders(request, { [header as string]: String(left) });
    return events.hasSubscribers ? observe(stamped, next) : next(stamped);
  };

  return (request, next) => {
    if (request.lifetime.aborted) return Promise.reject(request.lifetime.reason);
    const missing = request.foreign ? undefined : requiredHeaders.find((name) => !request.headers[name]);
    if (missing !== undefined)
      return Promise.reject(
        attachRequest(new SetupError('header_missing', `The required header ${missing} is not set.`), request),
      );
    request.call.attempts++;
    if (attemptTimeoutMs === undefined) return send(request, next);

    const lifetime = new Lifetime()
      .follow(request.lifetime)
      .limit(attemptTimeoutMs, () => timeoutError('The attempt', attemptTimeoutMs, request));
    return send({ ...request, lifetime }, next).then(
      (response) => {
        // A stream that has been handed over cannot be tried again, so only the call's limit is left.
        lifetime.liftLimit();
        whenFinished(response, () => lifetime.release());
        return response;
      },
      (error) => {
        lifetime.release();
        throw error;
      },
    );
  };
}

async function observe(request: ClientRequest, next: Next): Promise<ClientResponse> {
  const call: ClientCallInfo = infoOf(request);
  const headers = { ...request.headers };
  const setHeader = (name: string, value: string) => {
    headers[name.toLowerCase()] = value;
  };
  events.publish({ type: 'client_attempt_start', call, resends: request.call.attempts - 1, setHeader });
  const startedAt = steadyClock.now();
  const sentBytes = request.body instanceof Uint8Array ? request.body.length : undefined;
  const ended = (status?: number, error?: string, receivedBytes?: number) =>
    events.publish({
      type: 'client_attempt',
      call,
      durationMs: steadyClock.now() - startedAt,
      status,
      error,
      sentBytes,
      receivedBytes,
    });
  try {
    const response = await next({ ...request, headers });
    const { content } = response.internals;
    ended(response.status, undefined, content instanceof Uint8Array ? content.length : undefined);
    return response;
  } catch (error) {
    ended(undefined, kindOf(error));
    throw error;
  }
}
