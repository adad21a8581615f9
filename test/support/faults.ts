import { subscribe } from 'gatepack';
import { onTestFinished, vi } from 'vitest';

/** The faults that the pack reports until the test ends. They are kept off the terminal. */
export function recordFaults() {
  const faults = [];
  vi.spyOn(console, 'error').mockImplementation(() => {});
  onTestFinished(subscribe((event) => event.type === 'fault' && faults.push(event.error)));
  return faults;
}
