import { subscribe } from 'gatepack';

/** Prints a line for each retry, and for each change of a circuit's state. */
export function logEvents(): void {
  subscribe((event) => {
    if (event.type === 'breaker_state') {
      console.log(`The circuit ${event.name} went from ${event.from} to ${event.to} (${event.reason}).`);
    } else if (event.type === 'client_retry') {
      console.log(`Retrying ${event.call.method} ${event.call.path} in ${Math.round(event.waitMs)} ms.`);
    }
  });
}
