import { Outbox } from '../../../sockets/outbox.js';
import type { Loss, PostgresUser } from './backend.js';

/** A use of a backend by the pool itself, for no one client. */
export abstract class Errand implements PostgresUser {
  readonly output = new Outbox();
  readonly pinned: boolean = false;

  abstract onTick(now: number): void;

  reword(): undefined {}
  beforeReady(): void {}
  onFinished(): void {}
  onProgress(): void {}
  onLost(_loss: Loss): void {}

  hear(_notification: Buffer): boolean {
    return false;
  }

  yieldIfPossible(): boolean {
    return false;
  }
}
