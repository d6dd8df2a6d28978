/*M!999999\- enable the sandbox mode */
-- Host: localhost    Database: legacy
/*!40101 SET NAMES utf8mb4 */;
/*!40101 SET @OLD_SQL_MODE=@@SQL_MODE, SQL_MODE='NO_AUTO_VALUE_ON_ZERO' */;
/*M!100616 SET @OLD_NOTE_VERBOSITY=@@NOTE_VERBOSITY, NOTE_VERBOSITY=0 */;
SET @@GLOBAL.GTID_PURGED=/*!80000 '+'*/ '3e11fa47-71ca-11e1-9e33-c80aa9429562:1-5';
SET @@SESSION.SQL_LOG_BIN= 0;
CREATE USER 'app'@'%' IDENTIFIED BY 'hunter2';
SET PASSWORD FOR 'app'@'%' = 'hunter2';

DROP TABLE IF EXISTS `pages`;
CREATE TABLE `pages` (
  `id` int(11) NOT NULL AUTO_INCREMENT,
  `token` char(36) DEFAULT uuid(),
  `body` text COLLATE utf8mb4_uca1400_as_cs DEFAULT 'é',
  `meta` longtext CHARACTER SET utf8mb4 COLLATE utf8mb4_bin DEFAULT NULL CHECK (json_valid(`meta`)),
  `at` timestamp NOT NULL DEFAULT current_timestamp() ON UPDATE current_timestamp(),
  PRIMARY KEY (`id`)
) ENGINE=Aria DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_uca1400_ai_ci PAGE_CHECKSUM=1;

DROP TABLE IF EXISTS `bodies`;
/*!50001 DROP VIEW IF EXISTS `bodies`*/;
/*!50001 CREATE TABLE `bodies` (`body` tinyint NOT NULL) ENGINE=MyISAM */;

set autocommit=0;
INSERT INTO `legacy`.`pages` (`id`) VALUES
(1);
commit;

/*!50003 SET collation_connection  = utf8mb4_uca1400_ai_ci */ ;
/*!50003 SET sql_mode = 'STRICT_TRANS_TABLES,NO_AUTO_CREATE_USER,NO_ENGINE_SUBSTITUTION' */ ;
DELIMITER ;;
/*!50003 CREATE*/ /*!50017 DEFINER=`root`@`localhost`*/ /*!50003 TRIGGER mark BEFORE INSERT ON legacy.pages FOR EACH ROW BEGIN
  SET NEW.meta = '[]';
END */;;
DELIMITER ;

/*!50001 DROP TABLE IF EXISTS `bodies`*/;
/*!50001 CREATE ALGORITHM=UNDEFINED */
/*!50013 DEFINER=`root`@`localhost` SQL SECURITY DEFINER */
/*!50001 VIEW `bodies` AS select `legacy`.`pages`.`body` AS `body` from `legacy`.`pages` */;
/*!40101 SET SQL_MODE=@OLD_SQL_MODE */;
