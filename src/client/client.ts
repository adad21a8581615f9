import { checkOptions, checkValue, definedOnly, is } from '../core/options.js';
import type { FallbackReason } from '../resilience/breaker/fallback.js';
import { type ClientCache, cacheControls } from './cache/controls.js';
import { ClientCore } from './client-core.js';
import { createFetch, type Fetch } from './fetch/fetch.js';
import type { AnyClientOptions, CallOptions, ClientOptions } from './options.js';
import { CLIENT_RULES } from './options.js';
import type { ClientResponse } from './response/response.js';

type Method = <Data = unknown>(path: string | URL, options?: CallOptions<Data>) => Promise<ClientResponse<Data>>;

interface ExtendOptions {
  /**
   * Whether the new client sends this one's `auth`, and its default headers that may be credentials.
   * @default true, with a warning if they would go to another origin
   */
  inheritCredentials?: boolean | undefined;
}

/** An HTTP client. Its members need no `this`, so they can be passed around. */
export interface Client extends Readonly<Record<'get' | 'head' | 'post' | 'put' | 'patch' | 'delete', Method>> {
  /** A call with any method, GET by default. */
  request<Data = unknown>(
    path: string | URL,
    options?: CallOptions<Data> & { method?: string | undefined },
  ): Promise<ClientResponse<Data>>;
  /** For SDKs that take a fetch of yours. It returns a real `Response`, and does not throw on a status. */
  readonly fetch: Fetch;
  /** Its methods throw a set-up error on a client that has no cache. */
  readonly cache: ClientCache;
  /** A client with further options, which shares this one's connections, breakers, limits, token and cache. */
  extend<On extends FallbackReason = 'open'>(options: ClientOptions<On> & ExtendOptions): Client;
  /** Refuses new calls, derived clients' too, waits for those under way, and closes the connections that it made. */
  close(): Promise<void>;
}

/**
 * Makes a client whose calls are retried, guarded by a breaker, and bounded in time and size.
 * @example
 * const payments = createClient({ baseUrl: 'https://pay.example/v1' });
 * const charge = await (await payments.post('/charges', { json: order })).json();
 */
export function createClient<On extends FallbackReason = 'open'>(options: ClientOptions<On> = {}): Client {
  checkOptions<AnyClientOptions>('createClient', options as AnyClientOptions, CLIENT_RULES);
  return toClient(new ClientCore(options as AnyClientOptions, undefined));
}

/**
 * Makes the fetch to give an SDK. The SDK keeps its own retries and time limit, and its calls get a breaker, limits and
 * metrics.
 * @example const openai = new OpenAI({ fetch: sdkFetch({ name: 'openai' }) });
 */
export function sdkFetch<On extends FallbackReason = 'open'>(options: ClientOptions<On> = {}): Fetch {
  checkOptions<AnyClientOptions>('sdkFetch', options as AnyClientOptions, CLIENT_RULES);
  const leftToSdk = { retry: false, timeoutMs: Infinity, maxRedirects: 20 } as const;
  return createFetch(new ClientCore({ ...leftToSdk, ...definedOnly(options as AnyClientOptions) }, undefined), true);
}

function toClient(core: ClientCore): Client {
  const method = (name: string) => ((path, options) => core.call(name, path, options)) as Method;
  const get = method('GET');
  return {
    get,
    head: method('HEAD'),
    post: method('POST'),
    put: method('PUT'),
    patch: method('PATCH'),
    delete: method('DELETE'),
    async request(path, { method: name = 'GET', ...options } = {}) {
      checkValue('request', 'method', name, is.method);
      return method(name.toUpperCase())(path, options);
    },
    fetch: createFetch(core, false),
    cache: cacheControls(core.parts.cache, core.name, get, (path, options) => core.describe('GET', path, options, {})),
    extend(given) {
      checkOptions('extend', given as AnyClientOptions & ExtendOptions, {
        ...CLIENT_RULES,
        inheritCredentials: is.boolean,
      });
      const { inheritCredentials, ...options } = given;
      return toClient(new ClientCore(options as AnyClientOptions, core, inheritCredentials));
    },
    close: () => core.close(),
  };
}
