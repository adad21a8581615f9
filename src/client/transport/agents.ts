// Not undici's index, which installs a global dispatcher that breaks Node 20's own fetch and cannot be removed.
// These files are private, so package.json names one exact version of undici.
import type { Dispatcher } from 'undici';
import connect from 'undici/lib/api/api-connect.js';
import Agent from 'undici/lib/dispatcher/agent.js';
import EnvHttpProxyAgent from 'undici/lib/dispatcher/env-http-proxy-agent.js';
import Pool from 'undici/lib/dispatcher/pool.js';
import ProxyAgent from 'undici/lib/dispatcher/proxy-agent.js';
import { optionError } from '../../core/options.js';
import type { AnyDispatcher } from '../request/request.js';

/** A pool of connections that a client has made, and so must close. */
export interface OwnAgent extends AnyDispatcher {
  close(): Promise<void>;
  destroy(): Promise<void>;
}

const SETTINGS = {
  // Plain http is sent to a proxy as it is, as curl does: many proxies allow a tunnel to port 443 only.
  proxyTunnel: false,
  // A tunnel is opened with `connect`, a method that only undici's index gives to its pools.
  clientFactory: (proxy: URL, options: object): Dispatcher => Object.assign(new Pool(proxy, options), { connect }),
};

export function createAgent(proxy: string | URL | false | undefined): OwnAgent {
  if (!proxy) return new Agent();
  if (proxy !== 'env') return new ProxyAgent({ ...SETTINGS, uri: proxyUrl('proxy', String(proxy)) });
  const fromEnv = (name: string) => {
    const value = process.env[name.toLowerCase()] || process.env[name];
    return value ? proxyUrl(name, value.includes('://') ? value : `http://${value}`) : '';
  };
  return new EnvHttpProxyAgent({ ...SETTINGS, httpProxy: fromEnv('HTTP_PROXY'), httpsProxy: fromEnv('HTTPS_PROXY') });
}

// The value is not quoted, since it may hold a password.
function proxyUrl(name: string, text: string): string {
  if (/^https?:\/\//i.test(text) && URL.canParse(text)) return text;
  throw optionError('The client', `${name} must be a whole http or https URL${name === 'proxy' ? ', or "env"' : ''}.`);
}
