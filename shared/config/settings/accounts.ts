import { choice, integer } from '../setting.js';

export const accountSettings = {
  ipRateLimit: integer(100, [0, 1_000_000], 'HTTP requests a second per address; 0 turns it off'),
  signup: choice(['open', 'invite'], undefined, 'Who may sign up; by default open on loopback, else invite'),
};
