"""What steers the demands: prices, the constants of AIMD, and the shares of stepped devices."""
