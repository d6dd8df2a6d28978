import t from 'tap';
import { testContract } from '../contract/index.js';
import { mysql } from './driver.js';

await testContract(t, mysql);
