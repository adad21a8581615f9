import { Code, ConnectError, type ServiceImpl } from '@connectrpc/connect';
import {
  CircuitOpenError,
  type Client,
  createClient,
  HttpStatusError,
  NetworkError,
  TimeoutError,
} from 'gatepack/client';
import type { GatewayService } from './generated/gateway/v1/gateway_pb.js';
import type { Journal } from './journal.js';

const CODES: Record<number, Code> = {
  400: Code.InvalidArgument,
  401: Code.Unauthenticated,
  403: Code.PermissionDenied,
  404: Code.NotFound,
  409: Code.AlreadyExists,
  429: Code.ResourceExhausted,
  502: Code.Unavailable,
  503: Code.Unavailable,
  504: Code.DeadlineExceeded,
};

const GREETING = { type: 'object', required: ['message'], properties: { message: { type: 'string' } } };

export function createDownstreamClient(baseUrl: string): Client {
  return createClient({
    name: 'custom-lang',
    baseUrl,
    attemptTimeoutMs: 1000,
    timeoutMs: 2000,
    retry: { maxRetries: 1, statuses: [429, 502, 503, 504], budget: { tokens: 20, perSecond: 10 } },
    breaker: {
      failureThreshold: 5,
      countsIntervalMs: 10_000,
      openDurationMs: 30_000,
      maxProbes: 3,
      countCancellations: false,
    },
  });
}

export function createService(client: Client, journal: Journal | undefined): ServiceImpl<typeof GatewayService> {
  return {
    async invokeCustom(request, { signal }) {
      const name = request.name || 'World';
      try {
        const options = { json: { name }, idempotent: true, schema: GREETING, signal };
        const { message } = (await client.post<{ message: string }>('/invoke', options)).data;
        await journal?.record(name, message, true);
        return { message };
      } catch (cause) {
        const error = toConnectError(cause);
        await journal?.record(name, error.rawMessage, false);
        throw error;
      }
    },
  };
}

// The client's own messages name the downstream's address, which is not for our callers.
function toConnectError(error: unknown): ConnectError {
  if (error instanceof ConnectError) return error;
  if (error instanceof HttpStatusError) {
    const { status } = error.response;
    return new ConnectError(
      `the downstream answered ${status}`,
      CODES[status] ?? (status >= 500 ? Code.Internal : Code.Unknown),
    );
  }
  if (error instanceof TimeoutError)
    return new ConnectError('the downstream did not answer in time', Code.DeadlineExceeded);
  if (error instanceof CircuitOpenError)
    return new ConnectError('the circuit is open', Code.Unavailable, error.headers);
  if (error instanceof NetworkError) return new ConnectError('the downstream cannot be reached', CODES[error.status]);
  return new ConnectError('the call failed', (error as Error).name === 'AbortError' ? Code.Canceled : Code.Unknown);
}
