"""XGBoost and LightGBM: their spaces, and training them round by round."""
