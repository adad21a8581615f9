import { createSocket } from 'node:dgram';
import { type GatepackEvent, subscribe } from 'gatepack';

export interface StatsdOptions {
  host?: string;
  port?: number;
  prefix?: string;
  /** The share of events that is sent. The server scales its counts back up. */
  sampleRate?: number;
  random?: () => number;
}

/** A sink of your own takes this little: a subscriber, and a line for each event that you care about. */
export function sendToStatsd(options: StatsdOptions = {}): () => void {
  const { host = '127.0.0.1', port = 8125, prefix = 'gatepack', sampleRate = 1, random = Math.random } = options;
  // Lost metrics are no reason to stop serving.
  const socket = createSocket('udp4')
    .on('error', () => {})
    .unref();
  const unsubscribe = subscribe((event) => {
    // Changes of state are rare, and each one matters.
    const rate = event.type === 'breaker_state' ? 1 : sampleRate;
    const line = random() < rate ? lineFor(event) : undefined;
    if (line !== undefined) socket.send(`${prefix}.${line}${rate < 1 ? `|@${rate}` : ''}`, port, host);
  });
  return () => {
    unsubscribe();
    socket.close();
  };
}

function lineFor(event: GatepackEvent): string | undefined {
  // In a name, a colon, a bar or a line break would start another metric.
  const safe = (name: string) => name.replace(/[^\w-]+/g, '_');
  switch (event.type) {
    case 'refusal':
      return `refusals.${safe(event.code)}:1|c`;
    case 'breaker_call':
      return `breaker.${safe(event.name)}.${event.outcome}:1|c`;
    case 'breaker_state':
      return `breaker.${safe(event.name)}.became_${event.to}:1|c`;
    case 'client_call':
      return `client.${safe(event.call.client)}.duration:${Math.round(event.durationMs)}|ms`;
    default:
      return undefined;
  }
}
