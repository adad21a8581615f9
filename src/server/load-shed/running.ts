import type { IncomingMessage } from 'node:http';
import type { Deadline, Deadlines } from '../../core/deadlines.js';
import type { Pass, Shedder } from '../../resilience/shedding/shedder.js';
import type { Ending, Subscriber } from '../observer/phases.js';

/** A request that holds a place. It gives that back when its answer begins, so an open stream holds none. */
export class Running implements Subscriber {
  readonly owner: Shedder;
  readonly #pass: Pass;
  readonly #onServed: () => void;
  readonly #upload: Deadline | undefined;

  constructor(shedder: Shedder, pass: Pass, req: IncomingMessage, uploads: Deadlines, onServed: () => void) {
    this.owner = shedder;
    this.#pass = pass;
    this.#onServed = onServed;
    if (!req.complete)
      this.#upload = uploads.add(() => req.complete || shedder.end(pass, false), pass.admission.startedAt);
  }

  began(): void {
    this.#end(true);
  }

  decided(ending: Ending): void {
    this.#end(ending.by !== 'pack' && ending.by !== 'replay');
    if (ending.by === 'handler' && ending.status < 400) this.#onServed();
  }

  /** The time of a request that ran no handler says nothing about the service. */
  #end(isMeasured: boolean): void {
    this.#upload?.cancel();
    this.owner.end(this.#pass, isMeasured);
  }
}
