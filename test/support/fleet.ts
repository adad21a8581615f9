import { BreakerRegistry } from 'gatepack';
import { shareBreakers } from 'gatepack/redis';
import { expect, vi } from 'vitest';
import { closing, uniqueName } from './needs.js';
import { eventually } from './time.js';

export function fleet(connect, defaults, shareOptions) {
  const prefix = uniqueName();
  const join = async (options) => {
    const registry = new BreakerRegistry({ defaults: { failureThreshold: 1, ...defaults } });
    const onError = vi.fn();
    const sharing = closing(
      await shareBreakers(registry, await connect(options), { prefix, onError, ...shareOptions }),
    );
    return Object.assign(registry.getOrCreate('pay'), { registry, sharing, onError });
  };
  return { prefix, join, of: (count) => Promise.all(Array.from({ length: count }, () => join())) };
}

export const agree = (breakers, state, forced = false) =>
  eventually(() =>
    expect(breakers.map((breaker) => [breaker.state, breaker.forced])).toEqual(breakers.map(() => [state, forced])),
  );
export const online = (breakers, expected) =>
  eventually(() => expect(breakers.map(({ sharing }) => sharing.online)).not.toContain(!expected));

export async function permitFrom(breaker) {
  return eventually(() => breaker.tryAcquire() ?? expect.unreachable());
}
