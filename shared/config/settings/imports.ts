import { cidrList } from '../setting.js';

export const importSettings = {
  importAllow: cidrList('Blocks that imports may reach although loopback, private or link-local'),
};
